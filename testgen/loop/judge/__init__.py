"""Judges a closed-loop run by the orders that were given and by what the plant came to.

It reads the events that were staged, the switches, converters and arcs, the orders, the operator's commands and the
settings. What a relay believes of a fault counts for nothing here.
"""

from testgen.loop.judge.judgement import Ending, Flaw, Judgement, Wrong
from testgen.loop.judge.whole import judge

__all__ = ["Ending", "Flaw", "Judgement", "Wrong", "judge"]
