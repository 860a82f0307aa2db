"""The parts of an AC terminal."""

from logic.ac import settings
from logic.ac.differential import AcDifferential
from logic.ac.directional import Directional
from logic.ac.distance import Distance
from logic.ac.double_ended import AcDoubleEnded
from logic.ac.earth_fault import EarthFault
from logic.ac.front import AcFront
from logic.ac.history import AcHistory
from logic.ac.incremental import Incremental
from logic.ac.locator import AcLocator
from logic.ac.permissive import AcPermissive
from logic.ac.readings import AcReadings
from logic.ac.supervision import AcSupervision
from logic.ac.switch_onto_fault import AcSwitchOntoFault
from logic.ac.thomas import Thomas
from logic.ac.wavefront import AcWavefront
from logic.core.guard import ThreePhaseGuard
from logic.core.system import System
from logic.line.modes import wave_sections
from logic.sequences.recloser import Recloser

AC = System(
    name="ac",
    history=AcHistory,
    sections=wave_sections,
    front=AcFront,
    elements=(
        AcWavefront,
        Thomas,
        Incremental,
        AcDoubleEnded,
        AcDifferential,
        AcPermissive,
        Directional,
        Distance,
        EarthFault,
        AcSwitchOntoFault,
    ),
    services=(AcLocator,),
    supervision=AcSupervision,
    readings=AcReadings,
    sequences=lambda _, end, inputs, clock: [Recloser(end, inputs, clock)],
    guard=ThreePhaseGuard,
    groups=settings.GROUPS,
    derive=settings.derive,
    least_rate_hz=settings.LEAST_RATE_HZ,
)
