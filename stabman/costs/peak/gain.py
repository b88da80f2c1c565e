"""The peak gain of a closed loop, as the highest of many smooth pieces.

A change V of the gain changes the loop's response T by ``-T12 V T21``. A piece is the length of ``T b`` at
one frequency, for one unit vector b.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import numpy as np

from ...caching import lazy
from ...checks import Array
from ...linalg.frequency.singular import followed_lengths, singular_pieces
from ...systems.norms.peak import LocalPeaks
from ...systems.norms.transfer import Responder
from ..evaluation import Evaluation, Pieces
from .loop_metric import Channels, LoopEvaluation

#: A local peak is a piece if it reaches this fraction of the highest.
PEAK_FRACTION = 0.4
#: The maximum number of near-active frequencies that are pieces without being peaks.
NEAR_ACTIVE = 12
#: A peak that has moved by more than this factor is another one.
DRIFT = 2.0


class _Mark(NamedTuple):
    frequency: float
    is_peak: bool
    direction: Array


class _Marks(Sequence[_Mark]):
    """The marks of some pieces. Few are ever asked for, so each is made then."""

    def __init__(self, frequencies: list[float], are_peaks: list[bool], directions: Array) -> None:
        self._frequencies = frequencies
        self._are_peaks = are_peaks
        self._directions = directions

    def __len__(self) -> int:
        return len(self._frequencies)

    def __getitem__(self, k: int) -> _Mark:  # type: ignore[override]
        return _Mark(self._frequencies[k], self._are_peaks[k], self._directions[k])


class _Samples(NamedTuple):
    """The three responses at some frequencies."""

    frequencies: list[float]
    are_peaks: list[bool]
    T: Array
    T12: Array
    T21: Array

    def pieces(self, guide: Array, followed: Sequence[_Mark] = ()) -> Pieces:
        """The pieces at these frequencies.

        The first follow the directions `followed`, and the others take the top singular vectors of `guide`.
        """
        old = np.array([mark.direction for mark in followed]) if followed else None
        values, slopes, directions = singular_pieces(self.T, self.T12, self.T21, guide, old)
        return Pieces(values, -slopes, _Marks(self.frequencies, self.are_peaks, directions))


class PeakGain(LoopEvaluation):
    """The largest singular value at the highest of the local peaks."""

    def __init__(self, T: Responder, local_peaks: LocalPeaks, channels: Callable[[], Channels]) -> None:
        self.T = T
        self.local_peaks = local_peaks
        self.value = local_peaks.values.item(0)
        self._find_channels = channels

    @lazy
    def gradient(self) -> Array:
        highest = self._sampled([self.local_peaks.frequencies.item(0)], [True])
        return highest.pieces(highest.T).gradients[0]

    def pieces(self, marks: Sequence[object] = ()) -> Pieces:
        old = cast(Sequence[_Mark], marks)
        peaks = self.local_peaks.frequencies.tolist()
        near_active = self.local_peaks.near_active.tolist()
        near_active = near_active[:: len(near_active) // NEAR_ACTIVE + 1]
        are_peaks = [mark.is_peak for mark in old] + [True] * len(peaks) + [False] * len(near_active)
        self._watched = self._sampled(self._moved(old) + peaks + near_active, are_peaks)
        # An old direction follows a singular value that stands alone, whose curvature the optimizer can
        # learn. Among values that coalesce it stays, and remains a smooth piece.
        pieces = self._watched.pieces(self._watched.T, old)
        self.gradient = pieces.gradients[len(old)]
        return pieces

    def cuts(self, V: Array, level: float, trial: Evaluation | None = None) -> Pieces | None:
        at = self._watched
        if isinstance(trial, PeakGain):
            frequencies = trial.local_peaks.frequencies[trial.local_peaks.values > level].tolist()
            if not frequencies:
                return None
            at = self._sampled(frequencies, [False] * len(frequencies))
        elif min(at.T.shape[1:]) == 1:  # there is only one direction, and it has its pieces
            return None
        return at.pieces(at.T - at.T12 @ V @ at.T21)

    def followed(self, marks: Sequence[object]) -> Array:
        old = cast(Sequence[_Mark], marks)
        return followed_lengths(
            self.T(np.array(self._moved(old))), np.array([mark.direction for mark in old])
        )

    def _sampled(self, frequencies: list[float], are_peaks: list[bool]) -> _Samples:
        at = np.array(frequencies)
        channels = self._channels
        return _Samples(frequencies, are_peaks, self.T(at), channels.T12(at), channels.T21(at))

    def _moved(self, marks: Sequence[_Mark]) -> list[float]:
        peaks = self.local_peaks.frequencies.tolist()
        return [_nearest(peaks, mark.frequency) if mark.is_peak else mark.frequency for mark in marks]


def _nearest(peaks: list[float], frequency: float) -> float:
    """The peak that an old one has become, or its own frequency if it is gone."""
    nearest = frequency
    distance = math.inf
    for peak in peaks:
        if frequency / DRIFT <= peak <= frequency * DRIFT and abs(peak - frequency) < distance:
            nearest = peak
            distance = abs(peak - frequency)
    return nearest
