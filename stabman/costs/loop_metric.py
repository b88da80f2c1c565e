"""The closed-loop metric: a model of the Hessian for any cost of a loop's response, the same in any units."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..caching import lazy
from ..checks import Array
from ..geometry.subspace import Subspace
from ..linalg.dense import made_definite
from ..linalg.domain import Domain
from ..systems.loop import Loop
from ..systems.norms.transfer import Responder, Transfer
from .evaluation import Evaluation

#: How many frequencies the closed-loop metric is averaged over.
METRIC_POINTS = 16


#: The weight in it of the change of the loop gain, which the stability of the loop depends on.
SMALL_GAIN = 0.5
_EVEN = np.linspace(0, 1, METRIC_POINTS)


class Surroundings(NamedTuple):
    """The band in which anything happens, the sharpest resonances, and the response around the controller."""

    band: tuple[float, float]
    resonances: Sequence[float]
    T22: Responder


class Channels(NamedTuple):
    """A stable loop's responses: from the controller's output to z, and from w to its input."""

    T12: Responder
    T21: Responder
    #: What only the metric needs.
    surroundings: Callable[[], Surroundings]


class LoopEvaluation(Evaluation):
    """A cost of the response T, in the units of T. A change V of the gain changes T by ``-T12 V T21``."""

    _find_channels: Callable[[], Channels]

    @lazy
    def _channels(self) -> Channels:
        return self._find_channels()

    @lazy
    def _grams(self) -> tuple[Array, Array]:
        """The stacks L and R for which the closed-loop metric is the sum of ``Re trace(V' L V R)``."""
        (low, high), resonances, T22 = (channels := self._channels).surroundings()
        grid = np.append(low * (high / low) ** _EVEN, resonances)
        size = (METRIC_POINTS * self.value) ** 0.25 or 1.0
        into, out = channels.T12(grid) / size, channels.T21(grid) / size
        left, right = into.conj().mT @ into, out @ out.conj().mT
        into, out = _evened(T22(grid))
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


def spectrum_of(poles: Array, domain: Domain) -> tuple[tuple[float, float], list[float]]:
    """The band of the poles, with some room, and the frequencies of the six sharpest."""
    rates = abs(poles := domain.as_continuous(poles))
    high, sharp = min(3 * rates.max(), domain.highest_frequency), poles[poles.imag > 2 * abs(poles.real)]
    band = min(max(rates.min() / 3, 1e-12 * high), high / 10), high
    return band, sharp.imag[np.argsort(-sharp.real / sharp.imag)[:6]].tolist()


def channels_of(loop: Loop, T: Transfer) -> Channels:
    """Those of a rational loop, whose response is T."""
    sides = T.beside(loop.B, loop.C1, loop.D12), T.beside(loop.B1, loop.C, loop.D21)

    def surroundings() -> Surroundings:
        inner = T.beside(loop.B, loop.C, 0 * loop.K.T if loop.D is None else loop.D)
        return Surroundings(*spectrum_of(T.poles, loop.domain), inner)

    return Channels(*sides, surroundings)
