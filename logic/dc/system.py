"""The parts of a DC terminal."""

from logic.core.double_ended import DoubleEnded
from logic.core.guard import LineGuard
from logic.core.system import System
from logic.dc import settings
from logic.dc.correlation import Correlation
from logic.dc.crcc import Crcc
from logic.dc.differential import Differential
from logic.dc.front import DcFront
from logic.dc.history import DcHistory
from logic.dc.locator import Locator
from logic.dc.one_terminal import OneTerminal
from logic.dc.permissive import Permissive
from logic.dc.readings import DcReadings
from logic.dc.supervision import DcSupervision
from logic.dc.switch_onto_fault import SwitchOntoFault
from logic.dc.three_measurement import ThreeMeasurement
from logic.dc.undervoltage import Undervoltage
from logic.dc.voltage_derivative import VoltageDerivative
from logic.dc.wavefront import Wavefront
from logic.dc.wavelet import Wavelet
from logic.line.model import Line
from logic.sequences.restart import Restart

DC = System(
    name="dc",
    history=DcHistory,
    sections=Line.sections_from,
    front=DcFront,
    elements=(
        Wavefront,
        VoltageDerivative,
        ThreeMeasurement,
        Crcc,
        Wavelet,
        OneTerminal,
        Correlation,
        DoubleEnded,
        Permissive,
        Differential,
        Undervoltage,
        SwitchOntoFault,
    ),
    services=(Locator,),
    supervision=DcSupervision,
    readings=DcReadings,
    sequences=lambda line, _, inputs, clock: [Restart(p, inputs, clock, line.line_commutated) for p in line.conductors],
    guard=LineGuard,
    groups=settings.GROUPS,
    derive=settings.derive,
)
