"""Sampled Values: the sample grid, a publisher of whole arrays, and in `decode` the compiled parser."""

from process_bus.sv.grid import sample_index, sample_time_ns
from process_bus.sv.publisher import AMPS_PER_COUNT, VOLTS_PER_COUNT, SvOutput

__all__ = ["AMPS_PER_COUNT", "VOLTS_PER_COUNT", "SvOutput", "sample_index", "sample_time_ns"]
