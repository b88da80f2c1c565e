"""The peak gain of a closed loop, as the highest of many smooth pieces.

A change V of the gain changes the loop's response T by ``-T12 V T21``. A piece is the length of ``T b`` at
one frequency, for one unit vector b.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import numpy as np

from ..caching import lazy
from ..checks import Array
from ..geometry.subspace import Subspace
from ..linalg.dense import made_definite
from ..linalg.domain import Domain
from ..linalg.singular import top_triplets
from ..systems.norms.peak import Summits
from ..systems.norms.transfer import Responder
from .evaluation import Evaluation, Pieces

#: A local peak is a piece if it reaches this share of the highest.
PEAK_SHARE = 0.4
#: The most frequencies that are pieces without being peaks.
SHOULDERS = 12
#: A peak that has moved by more than this factor is another one.
DRIFT = 2.0
#: How many frequencies the closed-loop metric is averaged over.
METRIC_POINTS = 16


#: The weight in it of the change of the loop gain, which the stability of the loop depends on.
SMALL_GAIN = 0.5


class Channels(NamedTuple):
    """A stable loop's responses: from the controller's output to z, and from w to its input."""

    T12: Responder
    T21: Responder
    #: The lowest and the highest frequency at which anything happens.
    band: tuple[float, float]
    resonances: Sequence[float]
    #: From the controller's output to its input.
    T22: Responder | None = None


class _Mark(NamedTuple):
    frequency: float
    is_peak: bool
    direction: Array


class PeakGain(Evaluation):
    """The largest singular value at the highest of the summits."""

    def __init__(self, T: Responder, summits: Summits, channels: Callable[[], Channels]) -> None:
        self.T = T
        self.summits, self._find_channels, self.value = summits, channels, summits.values.item(0)

    @lazy
    def _channels(self) -> Channels:
        return self._find_channels()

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
        directions = at.top(at.T)
        if old and directions.shape[1] > 1:
            directions[: len(old)] = _turned(at.T[: len(old)], np.array([mark.direction for mark in old]))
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

    @lazy
    def _grams(self) -> tuple[Array, Array]:
        """The stacks L and R for which the closed-loop metric is the sum of ``Re trace(V' L V R)``."""
        channels, (low, high) = self._channels, self._channels.band
        grid = np.append(low * (high / low) ** _EVEN, channels.resonances)
        size = (METRIC_POINTS * self.value) ** 0.25 or 1.0
        into, out = channels.T12(grid) / size, channels.T21(grid) / size
        left, right = into.conj().mT @ into, out @ out.conj().mT
        if channels.T22 is None:
            return left, right
        into, out = _evened(channels.T22(grid))
        weight = math.sqrt(SMALL_GAIN * self.value / METRIC_POINTS)
        return np.concatenate([left, weight * into.conj().mT @ into]), np.concatenate(
            [right, weight * out @ out.conj().mT]
        )

    def model_matrix(self, space: Subspace) -> Array:
        """The closed-loop metric: the mean of ``|T12 V T21|^2`` over a logarithmic grid, over the norm."""
        (left, right), (rows, columns) = self._grams, np.divmod(space.entries, space.shape[1])
        if (
            left[0].size * right[0].size <= 30 * len(rows) ** 2 + 10_000
        ):  # one product for all entries is faster
            whole = np.tensordot(left, right, (0, 0)).real
            H = whole[rows[:, None], rows, columns, columns[:, None]]
        else:
            H = np.einsum(
                "fij,fji->ij", left[:, rows[:, None], rows], right[:, columns[:, None], columns]
            ).real
        return H if space.spread is None else space.spread.T @ H @ space.spread

    def model_terms(self) -> list[tuple[Array, Array]]:
        left, right = self._grams
        return [(made_definite(left.real.sum(axis=0), 1e-6), made_definite(right.real.mean(axis=0), 1e-6))]

    def followed(self, marks: Sequence[object]) -> Array:
        T = self.T(np.array(self._moved(old := cast(Sequence[_Mark], marks))))
        T = T.mT if T.shape[1] < T.shape[2] else T
        if T.shape[2] > 1:
            T = T @ _turned(T, np.array([mark.direction for mark in old]))[:, :, None]
        return np.sqrt((T.conj().mT @ T).real.ravel())

    def _moved(self, marks: Sequence[_Mark]) -> list[float]:
        tops = self.summits.frequencies.tolist()
        return [_nearest(tops, mark.frequency) if mark.is_peak else mark.frequency for mark in marks]


_EVEN = np.linspace(0, 1, METRIC_POINTS)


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
        columns = directions[:, :, None]
        images = self.T @ columns
        rows = images.conj().mT
        values = np.sqrt((rows @ images).real)
        gradients = (self.T21 @ columns * (rows @ self.T12)).real / (-1e-300 - values)
        marks = list(map(_Mark, self._frequencies, self._are_peaks, directions))
        return Pieces(values.ravel(), gradients if self.wide else gradients.mT, marks)


def _nearest(peaks: list[float], frequency: float) -> float:
    near = [peak for peak in peaks if frequency / DRIFT <= peak <= frequency * DRIFT]
    return min(near, key=lambda peak: abs(peak - frequency)) if near else frequency


def _turned(T: Array, directions: Array) -> Array:
    """A few steps of the power method.

    A direction then follows a singular value that stands alone, whose curvature the optimizer can learn.
    Among values that coalesce it stays, and remains a smooth piece.
    """
    square = T.conj().mT @ T
    square = square / (abs(square).max(axis=(1, 2), keepdims=True) + 1e-300)
    square = square @ square
    turned = (square @ (square @ directions[:, :, None]))[:, :, 0] + 1e-100 * directions
    return turned / np.sqrt((turned * turned.conj()).real.sum(axis=1, keepdims=True))


def spectrum_of(poles: Array, domain: Domain) -> tuple[tuple[float, float], list[float]]:
    """The band of the poles, with some room, and the frequencies of the six sharpest."""
    rates = abs(poles := domain.as_continuous(poles))
    high, sharp = min(3 * rates.max(), domain.highest_frequency), poles[poles.imag > 2 * abs(poles.real)]
    band = min(max(rates.min() / 3, 1e-12 * high), high / 10), high
    return band, sharp.imag[np.argsort(-sharp.real / sharp.imag)[:6]].tolist()


def _evened(G: Array) -> tuple[Array, Array]:
    """Stacks L and R with ``|L V R|`` the change of G against its size, its rows and columns in equal
    units."""
    power = (G * G.conj()).real
    total = power.sum(axis=0) / (power.max() or 1.0) + 1e-100
    columns = np.ones(G.shape[2])
    for _ in range(3):
        columns = 1 / (rows := 1 / total.dot(columns)).dot(total)
    roots = (power.dot(columns).dot(rows) + 1e-200)[:, None, None] ** -0.25
    return roots * np.sqrt(rows)[:, None] * G, roots * G * np.sqrt(columns)
