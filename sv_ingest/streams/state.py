"""The state that the compiled receiver keeps: one record for the link, and one for each stream."""

import numpy as np

MAX_STREAMS = 32
MAX_CHANNELS = 16
MAX_ID = 129
MAX_HEARD = 32
ANY = -1

WINDOW = 1024
"""Samples remembered around the next one due: ahead to put them in order, and behind to know a duplicate."""
AHEAD = 256
CAPACITY = 8192
"""Samples that can wait for `take`."""
FRAMES_PER_POLL, SAMPLES_PER_POLL = 256, 4096

GLOBAL, HOLDOVER, STEPPED = 2, 1 << 32, 2 << 32
"""smpSynch of a clock that two stations can share, and two states that no smpSynch can be."""
BY_HOST, BY_STAMP, BY_STAMP_ALONE = range(3)
"""What gives a stream its time: smpCnt with the host's second, smpCnt with that of refrTm, or refrTm alone."""
PRP_SLOTS = 1 << 14

LINK_DROPS = ("malformed", "foreign", "oversized", "not_subscribed")
STREAM_DROPS = (
    "simulated",
    "not_simulated",
    "conf_rev",
    "too_few_channels",
    "count_beyond_rate",
    "duplicate",
    "conflict",
    "late",
    "out_of_time",
    "not_taken",
)

HEARD = np.dtype([("appid", "i8"), ("id_size", "i8"), ("sv_id", "u1", MAX_ID), ("samples", "i8")], align=True)

LINK = np.dtype(
    [
        ("streams", "i8"),
        ("frames", "i8"),
        ("heard", "i8"),
        *((reason, "i8") for reason in LINK_DROPS),
        ("paired", "?"),
        ("lan_b", "i8"),  # the index of its interface
        ("path_frames", "i8", 2),
        ("first_copies", "i8", PRP_SLOTS),  # each a digest of a frame, with its path in the lowest bit
    ],
    align=True,
)

STREAM = np.dtype(
    [
        # Settings.
        ("sv_id", "u1", MAX_ID),
        ("id_size", "i8"),
        ("appid", "i8"),
        ("expected_conf_rev", "i8"),
        ("rate_hz", "i8"),
        ("channels", "i8"),
        ("needed", "i8"),  # how many of them, from the first, make a sample invalid if they are
        ("offsets", "i8", MAX_CHANNELS),  # octets into the data set
        ("scales", "f8", MAX_CHANNELS),
        ("data_size", "i8"),
        ("floats", "?"),
        ("has_quality", "?"),
        ("reorder_wait_ns", "i8"),
        ("step_doubt_s", "i8"),
        ("host_ahead_ns", "i8"),
        ("shared_clock", "?"),
        # Switches.
        ("unusable", "i8"),  # quality bits
        ("await_twin", "?"),
        ("on_twin", "?"),
        ("distrusted", "?"),
        # The clock.
        ("best_accuracy", "i8"),
        ("poor_times", "i8"),  # samples in a row whose refrTm speaks of holdover
        ("trusted_from", "i8"),
        ("floor_lag_ns", "i8"),  # the least lag, which unlike least_lag_ns no stall raises
        # What has been learnt of refrTm.
        ("timed_by", "i8"),
        ("reference_ns", "i8"),  # added to the time of receipt, it picks the second
        ("first_stamp_ns", "i8"),
        ("stale_stamp_ns", "i8"),  # the latest that disagreed with its count
        ("period_ns", "i8"),  # between the last two
        ("even", "i8"),  # steps in a row of about that period
        ("uneven", "i8"),  # all the others
        # The sample that came last, in or out of turn.
        ("last_count", "i8"),
        ("last_index", "i8"),
        ("last_stamp_ns", "i8"),
        ("heard_ns", "i8"),
        # The sample in hand.
        ("sample", "f8", MAX_CHANNELS),
        ("digest", "i8"),
        ("good", "?"),
        ("synch", "i8"),
        # The sequence. Positions are indices of the sample grid, and times are of receipt.
        ("started", "?"),
        ("next", "i8"),
        ("newest", "i8"),
        ("newest_ns", "i8"),
        ("progress_ns", "i8"),  # when a sample last came in its turn
        ("least_lag_ns", "i8"),  # from sampling to receipt, of late
        ("held", "i8"),
        ("deadline_ns", "i8"),  # no held sample is given up on before this
        ("doubt_to", "i8"),  # samples before this may be of two publishers, or not continue the last
        ("conflict_at", "i8"),
        ("slot_index", "i8", WINDOW),
        ("slot_ns", "i8", WINDOW),
        ("slot_digest", "i8", WINDOW),
        ("slot_good", "u1", WINDOW),
        ("slot_synch", "i8", WINDOW),
        ("slot_values", "f8", WINDOW * MAX_CHANNELS),
        # The sender that is followed, and the latest other one, with those of its samples that came first.
        ("sender", "i8"),
        ("other", "i8"),
        ("agreed_ns", "i8"),  # when the two last sent the same sample
        ("other_index", "i8", WINDOW),
        ("other_digest", "i8", WINDOW),
        # Samples that do not fit the sequence but follow each other: a new sequence, if the old has stopped.
        ("rival_first", "i8"),
        ("rival_next", "i8"),
        ("rival_frames", "i8"),
        # The rate meter.
        ("rate_proved", "?"),  # the count has restarted at the rate that is set, and has not jumped since
        ("metered_by_stamp", "?"),
        ("metered_count", "i8"),
        ("counted", "i8"),
        ("span_counted", "i8"),  # where this span began
        ("span_ns", "i8"),
        ("best_counted", "i8"),  # this span's least delayed sample
        ("best_ns", "i8"),
        ("mark_counted", "i8"),  # the last span's
        ("mark_ns", "i8"),
        ("verdict", "i8"),  # −1 slow, 0 right, 1 fast
        ("agreeing", "i8"),
        ("measured_hz", "f8"),
        ("wrong_rate", "?"),
        # Counters.
        ("samples", "i8"),
        ("lost", "i8"),
        ("invalid", "i8"),
        ("reordered", "i8"),
        ("restarts", "i8"),
        ("last_synch", "i8"),
        ("last_synced", "?"),
        ("last_good", "?"),
        *((reason, "i8") for reason in STREAM_DROPS),
        # Output. numba has no arrays of booleans within a record.
        ("ready", "i8"),
        ("time_ns", "i8", CAPACITY),
        ("valid", "u1", CAPACITY),
        ("synced", "u1", CAPACITY),
        ("values", "f8", CAPACITY * MAX_CHANNELS),
    ],
    align=True,
)
