from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sv_ingest.block import Block
from tests.waves import both_ends, faults, orders, play, pulse, relays, terminal, waves


def eventful():
    blocks = both_ends(waves(800, at_ms=16, shape=pulse), waves(300, at_ms=24), ms=190)
    blocks["A"].valid[5000:5100] = False
    return {end: Block(*(np.delete(c, [2430, 2431, 9000], axis=0) for c in block)) for end, block in blocks.items()}


BLOCKS = eventful()


@settings(max_examples=25)
@given(st.lists(st.integers(0, 4000) | st.integers(0, 18_000), max_size=60), st.integers(1400, 3000))
def test_block_size_changes_nothing(cuts, one_by_one_from):
    whole, pair = play(BLOCKS), relays()
    for start, stop in pairwise(sorted({0, *cuts, *range(one_by_one_from, one_by_one_from + 300), 20_000})):
        pair.feed({end: block.cut(start, stop) for end, block in BLOCKS.items()})
    assert {o.kind for o in orders(whole["A"])} == {"trip", "reclose"}
    assert pair.events == whole


def test_the_trip_needs_no_sample_after_its_own_time_and_does_need_that_one():
    block = terminal([waves(300)["A"]])
    last = int(np.searchsorted(block.time_ns, faults(play({"A": block})["A"])[0].trip_ns))
    assert orders(play({"A": block.cut(0, last + 1)})["A"])
    assert not orders(play({"A": block.cut(0, last)})["A"])


@pytest.mark.parametrize("noise", [0, 1e-3, 0.05])
def test_a_quiet_line_gives_no_fault(noise):
    assert not faults(play({"A": terminal(ms=300, noise=noise)})["A"])


def test_the_running_sums_may_wrap():
    block, pair = terminal([waves(300)["A"]]), relays("A")
    pair.relays["A"]._engine.history._sums[:] = 2**63 - 1900 * 2**30
    pair.feed({"A": block})
    assert pair.events == play({"A": block})


def test_a_block_of_the_wrong_shape_is_refused():
    block = terminal(ms=1)
    with pytest.raises(ValueError, match="a value of each channel"):
        relays("A").feed({"A": block._replace(values=block.values[:, :3])})
