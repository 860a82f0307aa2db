"""The three fault detectors of Dantas (thesis, Cardiff), which CRCC and a busbar unit share."""

from pydantic import Field

from logic.line.schema import Table, setting


class DetectorSettings(Table):
    overcurrent_pu: float = setting(1.2, 1, 10, "overcurrent pickup of a pole, Dantas (4.1)")
    undervoltage_pu: float = setting(0.85, 0.1, 1, "undervoltage pickup of a pole, Dantas (4.2)")
    derivative_pu_per_ms: float = Field(0.028, gt=0, le=100, description="pickup of a pole's di/dt, Dantas (4.3)")
