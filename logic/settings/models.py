"""The settings of one terminal. Each has a unit in its name and a range; one left out is derived from the line."""

from typing import Literal, Self

from pydantic import Field, model_validator

from logic.schema import Table

Mode = Literal["trip", "alarm", "off"]

MIN_RATE_HZ = 4_000
MAX_RATE_HZ = 1_000_000


class StarterSettings(Table):
    pickup_pu: float = Field(gt=0, le=1, description="−ΔU×ΔI that starts it, per unit of rated pole power")
    reset_pu: float = Field(0.9, ge=0.1, le=1, description="share of the pre-fault voltage that releases the latch")
    reset_ms: float = Field(20, ge=1, le=1000, description="how long the voltage must be back")


class FrontSettings(Table):
    pickup_pu: float = Field(ge=0.001, le=1, description="least fall of the incident wave that is a fault")
    rise_us: float = Field(ge=2, le=2000, description="time within which a front from the far end rises")
    steepness: float = Field(ge=0.05, le=1, description="least share of the fall that comes within rise_us")
    sharp_pu: float = Field(ge=0.01, le=4, description="a fall within rise_us that no reactor lets through")
    hold_ms: float = Field(ge=0.2, le=10, description="how long a step must stay")
    watch_ms: float = Field(ge=1, le=50, description="how long an unclear wave is watched")
    noise_factor: float = Field(6, ge=4, le=20, description="standard deviations of the noise that a change must pass")
    memory_ms: float = Field(ge=1, le=1000, description="time constant with which a past swing raises the pickup")
    settle_ms: float = Field(ge=5, le=1000, description="how long the echoes of a fault are ignored")

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if not 4 * self.rise_us / 1e3 <= self.hold_ms <= self.watch_ms:
            raise ValueError("hold_ms must be at least four times rise_us, and at most watch_ms")
        return self


class PoleSettings(Table):
    ground_share: float = Field(0.06, ge=0.02, le=0.5, description="ground mode that names a pole, over the aerial")
    wait_ms: float = Field(ge=0.1, le=50, description="with no ground mode by then, both poles are faulted")


class ElementSettings(Table):
    mode: Mode = Field("trip", description="trip, alarm or off")


class CrccSettings(ElementSettings):
    overcurrent_pu: float = Field(1.2, ge=1, le=10, description="Dantas (4.1)")
    undervoltage_pu: float = Field(0.85, ge=0.1, le=1, description="Dantas (4.2)")
    derivative_pu_per_ms: float = Field(0.028, gt=0, le=100, description="Dantas (4.3); the noise may raise it")
    incident_pu_per_ms2: float = Field(0.2, gt=0, le=1000, description="least MaxInc")
    window_ms: float = Field(2, ge=0.5, le=10, description="it decides then, unless the converter blocks first")


class DoubleEndedSettings(ElementSettings):
    tolerance: float = Field(0.01, ge=0, le=0.2, description="ε of Naidoo (50)")
    floor_km: float = Field(ge=0.1, le=200, description="least disagreement that fails (50); margin past either end")
    reach_km: float = Field(gt=0, le=50_000, description="D_s of Naidoo (51)")
    sensitivity: float = Field(0.5, ge=0.1, le=1, description="share of front.pickup_pu that two ends trip on")
    wait_ms: float = Field(500, ge=10, le=5000, description="how long an arrival waits for the peer's")


class CorrelationSettings(ElementSettings):
    template_ms: float = Field(ge=0.2, le=20, description="length of the outgoing wave that is looked for")
    auxiliary_share: float = Field(0.8, ge=0.5, le=1, description="share of the line past which (46) is tried")
    zone_share: float = Field(0.85, ge=0.1, le=1, description="share of the line that trips at once")
    delay_ms: float = Field(60, ge=0, le=1000, description="wait for the rest, with the starter latched")
    second_pole_ms: float = Field(
        120, ge=50, le=1000, description="after one pole trips, the other must be back by then"
    )


class OneTerminalSettings(ElementSettings):
    share: float = Field(0.02, ge=0.005, le=1, description="least size of the second wave, over the first")


class WaveletSettings(ElementSettings):
    window_ms: float = Field(2, ge=1, le=10, description="data after the front")
    ratio: float = Field(gt=0, le=100, description="least detail over approximation, K_q")


class VoltageDerivativeSettings(ElementSettings):
    pickup_pu_per_ms: float = Field(gt=0, le=1000, description="least ε = −dU/dt + Z·dI/dt, Naidoo (1)")


class ThreeMeasurementSettings(ElementSettings):
    pickup_pu: float = Field(gt=0, le=4, description="least fall of the wave after 0.2, 0.5 and 0.7 ms")


class Stage(Table):
    below_pu: float = Field(ge=0.05, le=0.95, description="pole voltage")
    delay_ms: float = Field(ge=20, le=60_000, description="how long it must stay below")


class UndervoltageSettings(ElementSettings):
    stages: tuple[Stage, ...] = Field(
        (Stage(below_pu=0.25, delay_ms=150), Stage(below_pu=0.45, delay_ms=300), Stage(below_pu=0.6, delay_ms=700)),
        min_length=1,
        max_length=4,
        description="a deeper sag waits less",
    )
    alone_ms: float = Field(500, ge=0, le=60_000, description="added with no peer to block it")
    current_pu: float = Field(0.05, ge=0.01, le=2, description="least current that this end must feed")


class DifferentialSettings(ElementSettings):
    pickup_pu: float = Field(0.05, ge=0.01, le=4, description="least current lost along the line")
    slope: float = Field(0.05, ge=0, le=1, description="added to it, as a share of the through current")
    delay_ms: float = Field(120, ge=40, le=10_000, description="on DC, how long it must be lost")


class ThomasSettings(ElementSettings):
    short_ms: float = Field(0.32, ge=0.1, le=2, description="the short correlation window: his 8 samples")
    long_ms: float = Field(0.84, ge=0.1, le=4, description="the long one: his 21 samples")
    nearest_km: float = Field(25, ge=15, le=200, description="nearer troughs fall within the first front")
    reach_share: float = Field(0.86, ge=0.3, le=0.95, description="share of the line")
    highest_ohm: float = Field(ge=1, le=2000, description="of a fault")
    agreement_ohm: float = Field(60, ge=1, le=500, description="between the two resistances, Thomas (4.17)")
    agreement_share: float = Field(0.6, ge=0.05, le=1, description="the same for high ones, Thomas (4.18)")


class IncrementalSettings(ElementSettings):
    reach_share: float = Field(0.85, ge=0.1, le=0.95, description="share of the line")
    margin: float = Field(1.4, ge=1.05, le=3, description="times the voltage that the reach point had")


class LocationSettings(Table):
    clock_us: float = Field(1, ge=0, le=100, description="doubt in the difference of the two clocks")
    line_share: float = Field(0.0003, ge=0, le=0.05, description="doubt in the line's length and velocity")


class RestartSettings(Table):
    enabled: bool = Field(description="false locks out at the first trip")
    single_pole: bool = Field(True, description="on AC, open only the faulted phase of a fault on one")
    full_voltage: int = Field(2, ge=0, le=4, description="restarts at full voltage")
    reduced_voltage: int = Field(1, ge=0, le=4, description="restarts at reduced voltage that follow them")
    reduced_pu: float = Field(0.7, ge=0.3, le=1, description="the reduced voltage")
    deionisation_ms: float = Field(150, ge=20, le=5000, description="from the retard to the first restart")
    extra_ms: float = Field(50, ge=0, le=1000, description="added to it at each further restart")
    recovery_pu: float = Field(0.8, ge=0.3, le=1, description="share of the ordered voltage that counts as recovered")
    recovery_ms: float = Field(200, ge=30, le=5000, description="time that the voltage has to recover")
    steady_ms: float = Field(ge=2, le=1000, description="how long it must then stay up")
    reclaim_ms: float = Field(5000, ge=0, le=600_000, description="a fault within this continues the count")
    leading_end: Literal["A", "B"] = Field("A", description="on AC, the end that closes first; set it alike at both")
    follow_ms: float = Field(500, ge=150, le=5000, description="on AC, the longest wait after the dead time")
    angle_deg: float = Field(30, ge=1, le=80, description="synchronism check: most angle between line and busbar")
    difference_pu: float = Field(0.2, ge=0.01, le=0.5, description="the most that their voltages may differ in size")
    slip_hz: float = Field(0.2, ge=0.01, le=2, description="and in frequency")


class Settings(Table):
    starter: StarterSettings
    front: FrontSettings
    poles: PoleSettings
    wavefront: ElementSettings = ElementSettings()
    crcc: CrccSettings = CrccSettings()
    double_ended: DoubleEndedSettings
    permissive: ElementSettings = ElementSettings()
    correlation: CorrelationSettings
    one_terminal: OneTerminalSettings
    wavelet: WaveletSettings
    voltage_derivative: VoltageDerivativeSettings
    three_measurement: ThreeMeasurementSettings
    undervoltage: UndervoltageSettings
    differential: DifferentialSettings
    thomas: ThomasSettings
    incremental: IncrementalSettings
    location: LocationSettings = LocationSettings()
    restart: RestartSettings
