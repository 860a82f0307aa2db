"""sendmmsg and recvmmsg, which move many frames in one system call. The socket module has neither."""

import ctypes

import numpy as np
from numpy.typing import NDArray

_WORD = np.uintp
VECTOR = np.dtype([("base", _WORD), ("size", _WORD)])
"""struct iovec"""
_HEADER = np.dtype(
    [
        ("name", _WORD),
        ("name_size", "u4"),
        ("vectors", _WORD),
        ("vector_count", _WORD),
        ("control", _WORD),
        ("control_size", _WORD),
        ("flags", "i4"),
    ],
    align=True,
)
MESSAGE = np.dtype(
    {
        "names": [*(_HEADER.names or ()), "octets"],
        "formats": [*(field[0] for field in (_HEADER.fields or {}).values()), "u4"],
        "offsets": [*(field[1] for field in (_HEADER.fields or {}).values()), _HEADER.itemsize],
    },
    align=True,
)
"""struct mmsghdr, flattened"""

_libc = ctypes.CDLL(None, use_errno=True)
sendmmsg, recvmmsg, bind = _libc.sendmmsg, _libc.recvmmsg, _libc.bind


def messages(count: int) -> tuple[NDArray[np.void], NDArray[np.void]]:
    """Message headers, and the one vector that each points to. Keep both for as long as either is used."""
    headers, vectors = np.zeros(count, MESSAGE), np.zeros(count, VECTOR)
    headers["vectors"], headers["vector_count"] = addresses(vectors), 1
    return headers, vectors


def addresses(rows: NDArray[np.generic]) -> NDArray[np.int64]:
    return rows.ctypes.data + rows.strides[0] * np.arange(len(rows))
