"""Keeps a stream to one sender, so that two publishers of one svID are never spliced into a wave that neither sent.

A sender is known by its Ethernet address, its UDP address and port, or the name that it signs with. Another one's
samples are never delivered, only compared. The same data make it a redundant link, which takes over soon if the first
falls silent. Other data make it a second publisher: nothing says which is right, so the stream is in doubt.
"""

from process_bus.sv.decode import Record
from sv_ingest.streams.compiled import kernel
from sv_ingest.streams.sequence import DOUBT_MS, MAX_STALL_NS
from sv_ingest.streams.state import AHEAD, WINDOW

_CHANGEOVER_NS = 25_000_000
"""The silence after which a redundant link takes over: half of the gap that a sequence rides through."""


@kernel
def is_followed(s: Record, sender: int, received_ns: int) -> bool:
    """Whether the stream is this sender's. A stranger, such as a publisher that has restarted, outwaits a stall."""
    if s.started and sender != s.sender:
        redundant = _is_redundant(s, sender)
        if abs(received_ns - s.newest_ns) < (_CHANGEOVER_NS if redundant else MAX_STALL_NS):
            return False
        s.other, s.agreed_ns = s.sender, received_ns if redundant else 0
        s.other_index[:] = -1
    s.sender = sender
    return True


@kernel
def compare_other(s: Record, sender: int, index: int, digest: int) -> None:
    """Takes a sample of a sender that is not followed."""
    if sender != s.other:
        s.other, s.agreed_ns = sender, 0
    slot = index % WINDOW
    if s.slot_index[slot] == index:
        _judge(s, digest == s.slot_digest[slot])
    elif abs(index - s.next) <= WINDOW - AHEAD:
        s.other_index[slot], s.other_digest[slot] = index, digest
    elif not _is_redundant(s, sender):
        _judge(s, False)


@kernel
def compare_followed(s: Record, index: int) -> None:
    """Compares the sample in hand, before it is delivered, with the other sender's if that came first."""
    slot = index % WINDOW
    if s.other_index[slot] == index:
        s.other_index[slot] = -1
        _judge(s, s.digest == s.other_digest[slot])


@kernel
def _is_redundant(s: Record, sender: int) -> bool:
    return bool(sender == s.other and s.next >= s.doubt_to and abs(s.newest_ns - s.agreed_ns) < MAX_STALL_NS)


@kernel
def _judge(s: Record, same: bool) -> None:
    if same:
        s.duplicate += 1
        s.agreed_ns = s.newest_ns
    else:
        s.conflict += 1
        s.agreed_ns, s.doubt_to = 0, s.next + s.rate_hz * DOUBT_MS // 1000
