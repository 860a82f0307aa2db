"""Where a fault may be, from the fronts that follow the first at one end, with no model of the line or the sensors.

With ℓ the length and v the velocity, a fault at x sends the first front back after 2x/v, and passes on the far end's
echo after 2(ℓ − x)/v. So each later front suggests two places, and a place is weighed by the share of all the later
fronts that it explains. That share is the same for x and ℓ − x. Only the sign tells them apart: a fault turns over
the wave that this end sent back, and a far end that is built like this one does not.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter

from logic.location.correlate import peak_between
from logic.location.onset import Floats, Onset, changes_in_noise

# A number below that gives no other source was found by trial.
_SCALES, _LEAST_LAG_S, _MOST_LAG_S = (1, 2, 4, 8, 16), 2e-6, 90e-6
"""Echoes are blunter than the first front, so they are sought in changes over these multiples of its own time."""
_BEFORE, _AFTER, _TREND, _AROUND = 1, 3, 8, 24
"""In such lags: the first front, the trend that is taken off, and the stretch that an echo must stand out from."""
_CLEAR, _LEAST_SIZE = 8.0, 0.003
"""Times the median around it, and as a share of the first front."""
_MOST_ECHOES, _MOST_BOUNCES, _MOST_PLACES = 12, 3, 6
_SPEED_DOUBT = 0.01
_WRONG_SIGN, _LEAST_WEIGHT = 0.2, 0.02


class Echo(NamedTuple):
    after_s: float
    size: float
    """Against the first front, with its sign."""
    blur_s: float


def blind_s(onset: Onset) -> float:
    """No echo can be told from the first front within this."""
    return (_BEFORE + _AFTER) * max(onset.blur_s, _LEAST_LAG_S)


def find_echoes(
    channels: Sequence[Floats], outgoing: Sequence[Floats] | None, rate_hz: float, onset: Onset, within_s: float
) -> list[Echo]:
    """The largest later fronts that are like the first. Where the channels are incident waves, like the `outgoing`."""
    at, least_lag = round(onset.first_s * rate_hz), round(max(onset.blur_s, _LEAST_LAG_S) * rate_hz)
    found: list[tuple[float, Echo]] = []
    for lag in (least_lag * scale for scale in _SCALES if scale == 1 or scale * least_lag <= _MOST_LAG_S * rate_hz):
        start, stop = at - _BEFORE * lag, at + round(within_s * rate_hz) + _AROUND * lag
        if start < 2 * lag or len(channels[0]) < at + 2 * _TREND * lag:
            break
        if outgoing is None:
            sent = seen = changes_in_noise(channels, lag)
        else:
            seen, sent = (np.array([_changes(x, lag) for x in waves]) for waves in (channels, outgoing))
        front = seen[:, at : at + _AFTER * lag]
        direction = front[:, np.linalg.norm(front, axis=0).argmax()]
        signal, template = (_less_trend(direction @ x[:, :stop], lag)[start:] for x in (seen, sent))
        template = template[: (_BEFORE + _AFTER) * lag]
        likeness = np.correlate(signal, template) / (template @ template + 1e-300)
        size = np.abs(likeness)
        clear = size / (_median(size, _AROUND, lag) + _LEAST_SIZE / _CLEAR)
        peaks = np.flatnonzero((size == maximum_filter1d(size, 2 * len(template) + 1)) & (clear > _CLEAR))
        found += [
            (clear[k], Echo(peak_between(size, k) / rate_hz, float(likeness[k]), lag / rate_hz))
            for k in peaks.tolist()
            if len(template) <= k < len(size) - 1
        ]
    echoes: list[Echo] = []
    for _, echo in sorted(found, reverse=True)[: _MOST_ECHOES * len(_SCALES)]:
        if all(abs(echo.after_s - x.after_s) > _AFTER * max(echo.blur_s, x.blur_s) for x in echoes):
            echoes.append(echo)
    return sorted(echoes[:_MOST_ECHOES])


def _changes(x: Floats, lag: int) -> Floats:
    return np.append(np.zeros(2 * lag - 1), np.convolve(np.nan_to_num(x[lag:] - x[:-lag]), np.ones(lag), "valid"))


def _less_trend(x: Floats, lag: int) -> Floats:
    return x - _median(x, _TREND, lag)


def _median(x: Floats, lags: int, lag: int) -> Floats:
    """Over so many lags on each side."""
    coarse = median_filter(x[::lag], 2 * lags + 1, mode="reflect")
    return np.asarray(np.interp(np.arange(len(x)), np.arange(0, len(x), lag), coarse))


def places(echoes: Sequence[Echo], round_trip_s: float, signed: bool) -> list[tuple[float, float]]:
    """Each as a share of the length from this end, with its weight, best first.

    The echoes are `signed` if they were found by the outgoing wave.
    """
    echoes = [echo for echo in echoes if echo.after_s < round_trip_s * (1 - _SPEED_DOUBT) - echo.blur_s]
    bounces = [(m, n) for m in range(_MOST_BOUNCES + 1) for n in range(_MOST_BOUNCES + 1 - m)]
    weighed = []
    for echo in echoes:
        own_s, rest_s = echo.after_s, round_trip_s - echo.after_s
        explained = sum(
            abs(other.size)
            for other in echoes
            if any(
                abs(m * own_s + n * rest_s - other.after_s) <= other.blur_s + n * _SPEED_DOUBT * round_trip_s
                for m, n in bounces
            )
        )
        weight = explained * abs(echo.size) ** 0.5
        # The last says whether the place rests on the line's length, which one that is timed by its own echo does not.
        weighed.append((weight * (_WRONG_SIGN if signed and echo.size > 0 else 1), own_s / round_trip_s, False))
        weighed.append((weight * (_WRONG_SIGN if signed and echo.size < 0 else 1), rest_s / round_trip_s, True))
    near = _SPEED_DOUBT + min((echo.blur_s for echo in echoes), default=0) / round_trip_s
    merged: dict[float, float] = {}
    for weight, share, _ in sorted(weighed, key=lambda place: (-place[0], place[2])):
        same = next((known for known in merged if abs(known - share) <= near), share)
        merged[same] = merged.get(same, 0.0) + weight
    best = sorted(merged.items(), key=lambda place: -place[1])[:_MOST_PLACES]
    best = [(share, weight) for share, weight in best if weight > _LEAST_WEIGHT * best[0][1]]
    return [(share, weight / sum(each for _, each in best)) for share, weight in best]
