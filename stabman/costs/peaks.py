"""The peak gain of a closed loop, as the highest of many smooth pieces.

A change V of the gain changes the loop's response T by ``-T12 V T21``. A piece is the length of ``T b`` at
one frequency, for one unit vector b.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import numpy as np

from ..caching import lazy
from ..checks import Array
from ..linalg.singular import lengths_and_slopes, top_triplets, turned
from ..systems.norms.peak import Summits
from ..systems.norms.transfer import Responder
from .evaluation import Evaluation, Pieces
from .loop_metric import Channels, LoopEvaluation

#: A local peak is a piece if it reaches this share of the highest.
PEAK_SHARE = 0.4
#: The most frequencies that are pieces without being peaks.
SHOULDERS = 12
#: A peak that has moved by more than this factor is another one.
DRIFT = 2.0


class _Mark(NamedTuple):
    frequency: float
    is_peak: bool
    direction: Array


class PeakGain(LoopEvaluation):
    """The largest singular value at the highest of the summits."""

    def __init__(self, T: Responder, summits: Summits, channels: Callable[[], Channels]) -> None:
        self.T = T
        self.summits, self._find_channels, self.value = summits, channels, summits.values.item(0)

    @lazy
    def gradient(self) -> Array:
        at = _Samples(self.T, self._channels, self.summits.frequencies[:1], [True])
        return at.pieces(at.top(at.T)).gradients[0]

    def pieces(self, marks: Sequence[object] = ()) -> Pieces:
        old, (peaks, _, shoulders) = cast(Sequence[_Mark], marks), self.summits
        tops, broad = peaks.tolist(), shoulders[:: len(shoulders) // SHOULDERS + 1].tolist()
        kinds = [mark.is_peak for mark in old] + [True] * len(tops) + [False] * len(broad)
        self._watched = at = _Samples(
            self.T, self._channels, np.array(self._moved(old) + tops + broad), kinds
        )
        if old and at.T.shape[2] > 1:
            # A direction follows a singular value that stands alone, whose curvature the optimizer can learn.
            # Among values that coalesce it stays, and remains a smooth piece.
            kept = turned(at.T[: len(old)], np.array([mark.direction for mark in old]))
            directions = np.concatenate([kept, at.top(at.T[len(old) :])])
        else:
            directions = at.top(at.T)
        found = at.pieces(directions)
        self.gradient = found.gradients[len(old)]
        return found

    def cuts(self, V: Array, level: float, trial: Evaluation | None = None) -> Pieces | None:
        at = self._watched
        if isinstance(trial, PeakGain):
            frequencies = trial.summits.frequencies[trial.summits.values > level]
            at = _Samples(self.T, self._channels, frequencies, [False] * len(frequencies))
        elif at.T.shape[2] == 1:
            return None
        return at.pieces(at.top(at.T - at.T12 @ (V.T if at.wide else V) @ at.T21)) if len(at.T) else None

    def followed(self, marks: Sequence[object]) -> Array:
        T = self.T(np.array(self._moved(old := cast(Sequence[_Mark], marks))))
        T = T.mT if T.shape[1] < T.shape[2] else T
        if T.shape[2] > 1:
            T = T @ turned(T, np.array([mark.direction for mark in old]))[:, :, None]
        return np.sqrt((T.conj().mT @ T).real.ravel())

    def _moved(self, marks: Sequence[_Mark]) -> list[float]:
        tops = self.summits.frequencies.tolist()
        return [_nearest(tops, mark.frequency) if mark.is_peak else mark.frequency for mark in marks]


class _Samples:
    """The responses at some frequencies; transposed if that makes the directions b shorter."""

    def __init__(
        self, response: Responder, channels: Channels, frequencies: Array, are_peaks: list[bool]
    ) -> None:
        self._frequencies, self._are_peaks = frequencies.tolist(), are_peaks
        T, T12, T21 = response(frequencies), channels.T12(frequencies), channels.T21(frequencies)
        self.wide = T.shape[1] < T.shape[2]
        self.T, self.T12, self.T21 = (T.mT, T21.mT, T12.mT) if self.wide else (T, T12, T21)

    @staticmethod
    def top(T: Array) -> Array:
        return top_triplets(T)[2]

    def pieces(self, directions: Array) -> Pieces:
        values, slopes = lengths_and_slopes(self.T, self.T12, self.T21, directions)
        marks = list(map(_Mark, self._frequencies, self._are_peaks, directions))
        return Pieces(values, -(slopes.mT if self.wide else slopes), marks)


def _nearest(peaks: list[float], frequency: float) -> float:
    near = [peak for peak in peaks if frequency / DRIFT <= peak <= frequency * DRIFT]
    return min(near, key=lambda peak: abs(peak - frequency)) if near else frequency
