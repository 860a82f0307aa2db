"""What the octets of an SV data set hold. The wire does not say, so it is stated, or else told from the data."""

import re
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from process_bus.values import UNUSABLE

Octets = NDArray[np.uint8]
"""A row for each sample."""

LETTERS = "i INT32, f FLOAT32, h INT16, l INT64, d FLOAT64, q quality, t time stamp, x an octet to skip"
_VALUES = {"i": ">i4", "f": ">f4", "h": ">i2", "l": ">i8", "d": ">f8"}
_SIZES = {"q": 4, "t": 8, "x": 1} | {letter: np.dtype(kind).itemsize for letter, kind in _VALUES.items()}
_QUALITY_BITS = 14
_MOST_COUNTS = 1 << 29
"""As an integer it would be over 5 MV or 500 kA. Every float from 10⁻¹⁹ up is."""
_LEAST_SECOND = 0x4F000000
"""The year 2012. As a float it would be over 2·10⁹."""
_SAMPLED = 4096


class Layout(NamedTuple):
    letters: str
    """One for each member, in order."""
    doubt: str = ""
    """Why the data do not settle it."""

    @property
    def short(self) -> str:
        """The part that repeats."""
        return self.letters[: (self.letters * 2).find(self.letters, 1)]

    @property
    def floats(self) -> list[bool]:
        """For each channel."""
        return [letter in "fd" for letter in self.letters if letter in _VALUES]

    def read(self, octets: Octets) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
        """The values, and whether each is good. A quality is that of the values since the quality before."""
        values = np.empty((len(octets), len(self.floats)))
        valid, at, column, judged = np.ones(values.shape, bool), 0, 0, 0
        for letter in self.letters:
            member = np.ascontiguousarray(octets[:, at : at + _SIZES[letter]])
            at += _SIZES[letter]
            if letter == "q":
                valid[:, judged:column], judged = member.view(">u4") & int(UNUSABLE) == 0, column
            elif letter in _VALUES:
                with np.errstate(invalid="ignore"):
                    values[:, column] = member.view(_VALUES[letter])[:, 0]
                column += 1
        return values, valid & np.isfinite(values)


def stated(letters: str, size: int) -> Layout:
    """The letters are repeated to fill a data set of so many octets. Raises ValueError."""
    if not letters or set(letters) - set(_SIZES):
        raise ValueError(f"a layout has a letter for each member ({LETTERS}), not {letters[:40]!r}")
    if size % (own := sum(map(_SIZES.__getitem__, letters))):
        raise ValueError(f"the layout {letters[:40]} has {own} octets, which do not fill the data set's {size}")
    return Layout(letters * (size // own))


def guess(octets: Octets) -> Layout:
    """Among members of 32 bits and time stamps, which are all that the profiles of merging units use."""
    count, spare = divmod(octets.shape[1], 4)
    sampled = octets[:: -(-len(octets) // _SAMPLED), : 4 * count]
    words = np.ascontiguousarray(sampled).view(">i4").astype(np.int64).T
    marks = "".join(map(_mark, words))
    marks = re.sub("s.", "t", marks).replace("s", "f")
    doubts = [f"its {octets.shape[1]} octets are not whole words of 4"] * bool(spare)
    if re.fullmatch("([^t]0){2}", marks):
        doubts.append("its second and fourth words are always 0, and are taken for a dead pole, not for qualities")
    elif re.fullmatch("([^t][0q]t?)+", marks):
        marks = re.sub("([^t])[0q]", r"\1Q", marks)
        if len(marks) in (4, 6):
            doubts.append("every second word is taken for a quality, but may be a channel that is near 0")
    elif "q" in marks or ("0" in marks and "f" in marks):
        doubts.append("words that are always near 0 are taken for channels, but may be qualities")
    if "t" in marks:
        doubts.append("eight octets that read as a date are taken for a time stamp")
    if "f" in marks and "i" in marks:
        doubts.append("it seems to mix INT32 with FLOAT32, as other types would")
    letters = marks.translate(str.maketrans("0qQ", "fiq" if "f" in marks else "iiq"))
    return Layout(letters + "x" * spare, ", and ".join(doubts))


def _mark(words: NDArray[np.int64]) -> str:
    """What one word looks like: always 0, a quality, the seconds of a time stamp, a float, or an integer."""
    if not len(used := words[words != 0]):
        return "0"
    if (words >> _QUALITY_BITS == 0).mean() >= 0.99:
        return "q"
    if (words >= _LEAST_SECOND).all() and np.ptp(words) < 86_400:
        return "s"
    return "f" if (np.abs(used) >= _MOST_COUNTS).mean() > 0.5 else "i"
