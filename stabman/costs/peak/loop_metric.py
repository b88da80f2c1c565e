"""The closed-loop metric: a model of the Hessian for any cost of a loop's response, the same in any units."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ...caching import lazy
from ...checks import Array
from ...geometry.subspace import Subspace
from ...linalg.dense import add_to_diagonal, cholesky_solver, made_definite, positive_diagonal
from ...linalg.domain import Domain
from ...systems.loop import Loop
from ...systems.norms.transfer import Responder, Transfer
from ..evaluation import Evaluation

#: How many frequencies the closed-loop metric is averaged over, besides the resonances.
METRIC_POINTS = 16
#: The weight in the metric of the change of the loop gain, on which the loop's stability depends.
SMALL_GAIN = 0.5
#: How many of the sharpest resonances count.
RESONANCES = 6
#: The fraction of its diagonal that makes the metric invertible along changes of a controller's basis.
RIDGE = 1e-9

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
    #: The data that only the metric needs, computed on demand.
    surroundings: Callable[[], Surroundings]


class _MetricSamples(NamedTuple):
    """The metric is the sum of ``Re trace(V' L V R)`` over the stacks `left` and `right`.

    They have two layers for each of T22's: one for the closed loop, and then one for the loop gain.
    """

    left: Array
    right: Array
    T22: Array


class LoopEvaluation(Evaluation):
    """A cost of the response T, in the units of T. A change V of the gain changes T by ``-T12 V T21``."""

    _find_channels: Callable[[], Channels]

    @lazy
    def _channels(self) -> Channels:
        return self._find_channels()

    @lazy
    def _samples(self) -> _MetricSamples:
        channels = self._channels
        (low, high), resonances, around = channels.surroundings()
        grid = np.concatenate([low * (high / low) ** _EVEN, resonances])

        # The change of the closed loop, relative to its norm.
        size = (METRIC_POINTS * self.value) ** 0.25 or 1.0
        into = channels.T12(grid) / size
        out = channels.T21(grid) / size
        left = [into.conj().mT @ into]
        right = [out @ out.conj().mT]

        # The relative change of the loop gain.
        T22 = around(grid)
        into, out = _evened(T22)
        weight = math.sqrt(SMALL_GAIN * self.value / METRIC_POINTS)
        left.append(weight * into.conj().mT @ into)
        right.append(weight * out @ out.conj().mT)
        return _MetricSamples(np.concatenate(left), np.concatenate(right), T22)

    def model_matrix(self, space: Subspace) -> Array:
        """The closed-loop metric: the mean of ``|T12 V T21|^2`` over a logarithmic grid, over the norm."""
        left, right, _ = self._samples
        return _form_matrix(space, left, right)

    def model_terms(self) -> list[tuple[Array, Array]]:
        left, right, _ = self._samples
        return [(made_definite(left.real.sum(axis=0), 1e-6), made_definite(right.real.mean(axis=0), 1e-6))]

    def connection(self, space: Subspace) -> "LoopConnection | None":
        metric = self.model_matrix(space)
        return LoopConnection(space, self._samples, metric) if np.isfinite(metric).all() else None


class LoopConnection:
    """Steps along which the closed loop, and not the gain, changes as linearly as it can.

    To the second order a change V of the gain changes T by ``-T12 (V - V T22 V) T21``. So a geodesic adds to
    V the projection of ``V T22 V`` on the structure. That straightens the valleys towards a high gain, which
    curve along the matrices of low rank.
    """

    def __init__(self, space: Subspace, samples: _MetricSamples, metric: Array) -> None:
        self.metric = metric
        self._space = space
        self._left = samples.left
        self._right = samples.right
        self._T22 = np.concatenate([samples.T22, samples.T22])
        self._solve = cholesky_solver(add_to_diagonal(metric, RIDGE * positive_diagonal(metric)))

    def geodesic(self, step: Array) -> Array:
        """The change of the gain along the geodesic with the velocity `step`, to the second order."""
        V = self._space.matrix(step)
        bend = (self._left @ (V @ self._T22 @ V) @ self._right).real.sum(axis=0)
        return step + self._solve(self._space.coordinates(bend))

    def jacobian(self, step: Array) -> Array:
        """The derivative of `geodesic` in the step."""
        V = self._space.matrix(step)
        # Along U the bend changes by the sum of L U (T22 V R) and (L V T22) U R.
        left = np.concatenate([self._left, self._left @ V @ self._T22])
        right = np.concatenate([self._T22 @ V @ self._right, self._right])
        return np.eye(len(step)) + self._solve(_form_matrix(self._space, left, right))


def _form_matrix(space: Subspace, left: Array, right: Array) -> Array:
    """The matrix of the map ``V -> Re sum(L V R)`` over two stacks, in a space's coordinates."""
    rows, columns = np.divmod(space.entries, space.shape[1])
    nearly_full = left[0].size * right[0].size <= 30 * len(rows) ** 2 + 10_000
    if nearly_full:  # one product for all entries is then faster than picking the free ones first
        products = left.reshape(len(left), -1).T.dot(right.reshape(len(right), -1)).real
        whole = products.reshape(*left.shape[1:], *right.shape[1:])
        H = whole[rows[:, None], rows, columns, columns[:, None]]
    else:
        picked = left[:, rows[:, None], rows], right[:, columns[:, None], columns]
        H = np.einsum("fij,fji->ij", *picked).real
    return H if space.spread is None else space.spread.T @ H @ space.spread


def _evened(G: Array) -> tuple[Array, Array]:
    """Stacks L and R with ``|L V R|`` the change of G against its size, in whatever units its ports are."""
    power = (G * G.conj()).real
    total = power.sum(axis=0) / (power.max() or 1.0) + 1e-100
    columns = np.ones(G.shape[2])
    for _ in range(3):  # Sinkhorn's iteration evens out the rows and the columns
        rows = 1 / total.dot(columns)
        columns = 1 / rows.dot(total)
    roots = (power.dot(columns).dot(rows) + 1e-200)[:, None, None] ** -0.25
    return roots * np.sqrt(rows)[:, None] * G, roots * G * np.sqrt(columns)


def spectrum_of(poles: Array, domain: Domain) -> tuple[tuple[float, float], list[float]]:
    """The band of the poles, with some room, and the frequencies of the sharpest."""
    poles = domain.as_continuous(poles)
    rates = abs(poles).tolist()
    high = min(3 * max(rates), domain.highest_frequency)
    low = min(max(min(rates) / 3, 1e-12 * high), high / 10)
    sharp = [pole for pole in poles.tolist() if pole.imag > 2 * abs(pole.real)]
    sharp.sort(key=lambda pole: -pole.real / pole.imag)
    return (low, high), [pole.imag for pole in sharp[:RESONANCES]]


def channels_of(loop: Loop, T: Transfer) -> Channels:
    """The `Channels` of a rational loop whose closed-loop response is T."""
    sides = T.beside(loop.B, loop.C1, loop.D12), T.beside(loop.B1, loop.C, loop.D21)

    def surroundings() -> Surroundings:
        inner = T.beside(loop.B, loop.C, 0 * loop.K.T if loop.D is None else loop.D)
        return Surroundings(*spectrum_of(T.poles, loop.domain), inner)

    return Channels(*sides, surroundings)
