"""The geodesic between two gains: the curve of least energy, on a mesh that refines itself.

With Gauss points this is a symplectic collocation of twice their order. Unlike shooting it does not magnify
errors where the curvature is very negative, and unlike a polygon it reaches all digits.
"""

import math
from collections.abc import Callable

import numpy as np

from ...caching import lazy
from ...checks import Array
from ...errors import StabmanError
from ...linalg.dense import cholesky_solver, inner, norm
from ..gram import Solver, iterated
from ..metrics.base import Metric
from ..sets import GainSet
from .curve import NODES, Curve, along_polygon, tails
from .equation import follow
from .paths import metric_inside, polygon

#: A piece is resolved when its highest Legendre coefficients are below this fraction of the speed. The error
#: is then about the square of that.
RESOLVED = 3e-4
#: The descent has converged when its next step is below this fraction of the speed.
ARRIVED = 2e-9
#: The maximum number of evaluations of the metric in one logarithm.
BUDGET = 15_000
#: The number of descent steps between two refinements of the mesh.
STEPS_A_ROUND = 10
MEMORY = 25
MAX_DENSE_PRECONDITIONER = 400


def logarithm(gains: GainSet, K: Array, L: Array) -> Array:
    """The velocity at K of a locally shortest geodesic to L."""
    chord = gains.space.project(L - K)
    metric = gains.metric(K)
    if metric is None or norm(chord) <= 1e-14 * norm(K):
        return follow(gains, K, chord)[1]
    ends = K, L
    here = _Energy(gains, ends, along_polygon(gains, polygon(gains, K, L)))
    spent = 0
    pairs: list[tuple[Array, Array]] = []
    while spent < BUDGET and here.value < math.inf and here.curve.durations.min() > 1e-14:
        rough = here.roughness()
        target = max(ARRIVED, 0.1 * min(rough.max(), 0.1)) if rough.max() > RESOLVED else ARRIVED
        there, step, count = _descend(here, pairs, target)
        spent = spent + count * len(here.metrics)
        rough = there.roughness()
        arrived = step <= (ARRIVED if count else max(ARRIVED, 1e-7))
        if arrived and rough.max() <= RESOLVED:
            return gains.space.matrix(metric.solve(there.first_momentum()))
        # While the curve still moves, only the worst pieces are worth refining.
        chosen = rough > max(RESOLVED, min(10 * step, 0.1))
        if chosen.any():
            finer = _Energy(gains, ends, there.curve.split(chosen))
            pairs = []
            # If the curve has slipped across unstable gains between its nodes, we take the round back.
            there = finer if finer.value < math.inf else _Energy(gains, ends, here.curve.split(chosen))
            spent += len(there.metrics)
        elif not count:
            break
        here = there
    raise StabmanError(
        "log found no geodesic between these gains: the shortest path seems to touch the boundary of the "
        "stabilizing set, which is at a finite distance. Try gains that are nearer to each other"
    )


class _Energy:
    """Half the integral of the squared speed, with its gradient in the velocities."""

    def __init__(self, gains: GainSet, ends: tuple[Array, Array], curve: Curve) -> None:
        self._gains = gains
        self._ends = ends
        self.curve = curve
        space = gains.space
        self.metrics: list[Metric] = []
        self.value = math.inf
        fixed = ends[0] - space.project(ends[0])
        for x in curve.nodes(*map(space.coordinates, ends)).reshape(-1, space.dimension):
            if (metric := metric_inside(gains, fixed + space.matrix(x))) is None:
                return
            self.metrics.append(metric)
        self._momenta = self._at_nodes(lambda metric, V: metric.lower(V))
        self.value = inner(curve.weights * curve.velocities, self._momenta) / 2

    def moved(self, step: Array) -> "_Energy":
        return _Energy(self._gains, self._ends, Curve(self.curve.durations, self.curve.velocities + step))

    @lazy
    def gradient(self) -> Array:
        return self.curve.weights * self._momenta + self.curve.pulled_back(self._forces)

    def first_momentum(self) -> Array:
        """The momentum at the start. At the far end it is the multiplier of that end's constraint."""
        return self._multiplier(self._sharp(self.gradient).sum(axis=(0, 1))) - self._forces.sum(axis=(0, 1))

    def precondition(self, covector: Array) -> Array:
        """The Gauss-Newton step. In the velocities each node has its own system, and one multiplier joins
        them.
        """
        return self._sharp(self.unconstrained(covector) / self.curve.weights)

    def unconstrained(self, covector: Array) -> Array:
        """The covector without its part that only pulls at the fixed end."""
        return covector - self.curve.weights * self._multiplier(self._sharp(covector).sum(axis=(0, 1)))

    def roughness(self) -> Array:
        """For each piece, the highest coefficients of velocity and momentum, relative to the speed."""
        space = self._gains.space
        squares = []
        for k, (slow, heavy) in enumerate(
            zip(tails(self.curve.velocities), tails(self._momenta), strict=True)
        ):
            metric = self.metrics[k * NODES + NODES // 2]
            sizes = [
                metric.length(space.matrix(v)) ** 2 + abs(p @ metric.solve(p))
                for v, p in zip(slow, heavy, strict=True)
            ]
            squares.append(max(sizes[1], 1e-2 * sizes[0]))
        return np.sqrt(np.array(squares) / (2 * self.value))

    @lazy
    def _forces(self) -> Array:
        return self.curve.weights * self._at_nodes(lambda metric, V: metric.product_gradient(V, V)) / 2

    def _at_nodes(self, function: Callable[[Metric, Array], Array]) -> Array:
        space = self._gains.space
        velocities = self.curve.velocities
        pairs = zip(self.metrics, velocities.reshape(-1, space.dimension), strict=True)
        return space.stacked(np.array([function(metric, space.matrix(v)) for metric, v in pairs])).reshape(
            velocities.shape
        )

    @lazy
    def _inverses(self) -> Array | None:
        d = self._gains.space.dimension
        if d > MAX_DENSE_PRECONDITIONER:
            return None
        return np.linalg.inv([metric.gram for metric in self.metrics]).reshape(-1, NODES, d, d)

    def _sharp(self, covectors: Array) -> Array:
        if self._inverses is not None:
            return (self._inverses @ covectors[..., None])[..., 0]
        pairs = zip(self.metrics, covectors.reshape(len(self.metrics), -1), strict=True)
        return np.reshape([metric.solve(g) for metric, g in pairs], covectors.shape)

    @lazy
    def _multiplier(self) -> Solver:
        space = self._gains.space
        weights = self.curve.weights
        if self._inverses is not None:
            return cholesky_solver((weights[..., None] * self._inverses).sum(axis=(0, 1)))
        middle = self.metrics[len(self.metrics) // 2]
        return iterated(
            space,
            lambda G: space.matrix(self._sharp(weights * space.coordinates(G)).sum(axis=(0, 1))),
            lambda x: space.coordinates(middle.lower(space.matrix(x))),
        )


def _descend(start: _Energy, pairs: list[tuple[Array, Array]], target: float) -> tuple[_Energy, float, int]:
    """A round of limited-memory BFGS: where it ends, its last relative step, and the curves that it tried."""
    here = start
    count = 0
    for _ in range(STEPS_A_ROUND + 1):
        # Most of the gradient is the pull of the fixed end. Rounding in that part must not reach the step.
        gradient = q = start.unconstrained(here.gradient)
        fractions = []
        for s, y in reversed(pairs):
            fractions.append(inner(s, q) / inner(s, y))
            q = q - fractions[-1] * y
        direction = start.precondition(q)
        for (s, y), fraction in zip(pairs, reversed(fractions), strict=True):
            direction = direction + (fraction - inner(y, direction) / inner(s, y)) * s
        slope = inner(gradient, direction)
        step = math.sqrt(abs(slope) / (2 * here.value))
        if step <= target or count >= STEPS_A_ROUND:
            break
        for t in min(1.0, 0.5 / step) * 0.3 ** np.arange(8):
            count += 1
            there = here.moved(-t * direction)
            if there.value <= here.value * (1 + 1e-13) - 1e-4 * t * slope:
                break
        else:
            stuck = here is start and not pairs
            pairs.clear()
            return here, step, 0 if stuck else count
        s = -t * direction
        y = start.unconstrained(there.gradient) - gradient
        if inner(s, y) > 0:
            pairs[:] = [*pairs[1 - MEMORY :], (s, y)]
        here = there
    return here, step, count
