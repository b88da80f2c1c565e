"""The LQR cost of a loop that can only be simulated, with its natural gradient from two-point slopes.

The sum of ``y y'`` over a rollout is the manifold's metric, so the natural gradient needs no model (Fazel,
Ge, Kakade and Mesbahi, "Global Convergence of Policy Gradient Methods for the Linear Quadratic Regulator").
"""

import math
from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np
import scipy.linalg

from ...caching import lazy
from ...checks import Array, MatrixLike, as_array
from ...errors import InputError, MalformedFunction
from ...geometry.gram import Solver, gram_matrix
from ...geometry.subspace import Subspace
from ...linalg.dense import positive_diagonal
from ..evaluation import OUTSIDE, Evaluation

#: ``rollout(K, random)`` gives the cost of one run, and its measurements of shape ``(steps, p)``.
Rollout: TypeAlias = Callable[[Array, np.random.Generator], tuple[float, MatrixLike]]

#: A probe raises the cost by about this fraction, if both sides of a difference have the same randomness.
COMMON_RISE = 1e-3
#: The fraction is larger otherwise, as the difference must stand out from the noise of two rollouts.
INDEPENDENT_RISE = 0.03
#: A rollout has diverged if it costs more than this multiple of the mean, even if its numbers are finite.
DIVERGED = 100
#: A running mean gives each new draw at least this weight.
FORGETTING = 0.05
#: One gradient changes the estimate of a row's curvature by at most this factor.
MAX_CHANGE = 3.0
#: The fraction of its diagonal that keeps the metric invertible.
DAMPING = 1e-8
#: The maximum number of times that the radius of a diverging probe is halved.
MAX_HALVINGS = 4


class Rollouts:
    """A user's simulator. It counts the calls, and checks what they return."""

    def __init__(self, rollout: Rollout, shape: tuple[int, ...], random: np.random.Generator) -> None:
        if not callable(rollout):
            raise InputError(
                f"rollout must be a function of a gain and a generator, not {type(rollout).__name__}"
            )
        self._rollout = rollout
        self._measurements = shape[1]
        self._random = random
        self.count = 0
        #: A hook that gets the number of calls before each one, and may raise to end the run.
        self.before_each: Callable[[int], None] = lambda count: None

    def new_seed(self) -> int:
        """A seed that no rollout has had."""
        return int(self._random.integers(2**63))

    def run(self, K: Array, seed: int) -> tuple[float, Array]:
        """The cost and the sum of ``y y'``. The cost is inf if any number is not finite."""
        self.before_each(self.count)
        self.count += 1
        with np.errstate(all="ignore"):
            returned = self._rollout(K.copy(), np.random.default_rng(seed))
            if not isinstance(returned, tuple | list) or len(returned) != 2:
                raise MalformedFunction(
                    "rollout must return a pair: the cost, and the measurements. Write return cost, y"
                )
            cost = as_array("the cost of a rollout", returned[0], finite=False)
            y = as_array("the measurements of a rollout", returned[1], finite=False)
            if cost.size != 1:
                raise MalformedFunction(f"rollout returned a cost of shape {cost.shape}; expected one number")
            p = self._measurements
            if not np.isfinite(cost).all():
                return math.inf, np.zeros((p, p))
            if not y.size or (y.shape[1:] != (p,) and (y.ndim, p) != (1, 1)):
                raise MalformedFunction(
                    f"rollout returned measurements of shape {y.shape}; expected (steps, {p})"
                )
            moments = y.reshape(-1, p).T @ y.reshape(-1, p)
        return cost.item() if np.isfinite(moments).all() else math.inf, moments


class RolloutCost:
    """A function from gains to evaluations. It keeps running means of the cost, the metric and the curvature.

    Its model of the Hessian is the metric with a curvature for each input, from second differences.
    """

    def __init__(self, rollouts: Rollouts, space: Subspace, random: np.random.Generator) -> None:
        self.rollouts = rollouts
        self.space = space
        self.random = random
        #: Whether the simulator takes all its randomness from the generator, and the draws of one gradient.
        self.is_repeatable = True
        self.batch = 1
        self.mean = math.inf
        self._moments = np.zeros((space.shape[1],) * 2)
        self._curvatures = np.ones(space.shape[0])
        self._draws = 0

    def start(self, K: Array, count: int) -> bool:
        """Take the first means from `count` rollouts, after two that test repeatability.

        False if any is not finite.
        """
        seed = self.rollouts.new_seed()
        first, second = (self.rollouts.run(K, seed)[0] for _ in range(2))
        self.is_repeatable = math.isclose(first, second, rel_tol=1e-9)
        results = [self.rollouts.run(K, self.rollouts.new_seed()) for _ in range(count)]
        if math.inf in (first, second, *(value for value, _ in results)):
            return False
        self._learn(results)
        bound = self._curvature_bound(K)
        self._curvatures[:] = bound if bound < math.inf else 2.0
        return True

    def _curvature_bound(self, K: Array) -> float:
        """The input's energy is part of the cost, which bounds its weight in any units."""
        energy = np.vdot(K @ self._moments, K)
        return 2 * abs(self.mean) / energy if energy and self.mean else math.inf

    def __call__(self, K: Array) -> Evaluation:
        seeds = [self.rollouts.new_seed() for _ in range(self.batch)]
        results = [self.rollouts.run(K, seed) for seed in seeds]
        values = np.array([value for value, _ in results])
        if not self.is_bounded(values.mean()):
            return OUTSIDE
        self._learn(results)
        if not self.is_repeatable:
            # Too high a curvature makes the probes short, and noise then hides that it is too high.
            self._curvatures = np.minimum(self._curvatures, self._curvature_bound(K))
        return _Estimate(self, K, seeds, values)

    def is_bounded(self, value: float) -> bool:
        """Whether a rollout's cost is low enough for its loop to count as stable."""
        return value <= DIVERGED * abs(self.mean)

    def _learn(self, results: list[tuple[float, Array]]) -> None:
        self._draws += len(results)
        weight = min(max(1 / self._draws, FORGETTING) * len(results), 1.0)
        value, moments = (np.mean(each, axis=0) for each in zip(*results, strict=True))
        self.mean = float(value if weight == 1 else self.mean + weight * (value - self.mean))
        self._moments += weight * (moments - self._moments)

    def root(self) -> Array:
        """The lower Cholesky factor of the model of the Hessian."""
        W = self._moments + DAMPING * np.diag(positive_diagonal(self._moments))
        return np.linalg.cholesky(gram_matrix(self.space, W, np.diag(self._curvatures)))

    def learn_curvatures(self, directions: Array, ratios: Array, variance: float) -> None:
        """Take in the measured curvature over the model's, along directions that are unit vectors in it."""
        matrices = np.array([self.space.matrix(direction) for direction in directions])
        fractions = np.einsum("dij,jk,dik->di", matrices, self._moments, matrices) * self._curvatures
        counts = fractions.sum(axis=0)
        errors = (ratios - 1) @ fractions / np.where(counts > 0, counts, 1.0)
        # A noisy measure counts less, as in a Kalman filter.
        gain = 1 / (3 + 10 * variance)
        self._curvatures *= np.clip(1 + gain * errors, 1 / MAX_CHANGE, MAX_CHANGE)


class _Estimate(Evaluation):
    """The cost at one gain.

    Its value is the running mean, as a single rollout's is as noisy as it is large.
    """

    def __init__(self, cost: RolloutCost, K: Array, seeds: list[int], values: Array) -> None:
        self._cost = cost
        self._K = K
        self._seeds = seeds
        self._values = values
        self._root = cost.root()
        self.value = cost.mean

    @lazy
    def preconditioner(self) -> Solver:
        return partial(scipy.linalg.cho_solve, (self._root, True))

    @lazy
    def gradient(self) -> Array:
        """From central differences along directions that are orthonormal in the model of the Hessian."""
        cost = self._cost
        directions = scipy.linalg.solve_triangular(self._root, np.eye(len(self._root)), lower=True)
        radius = math.sqrt(2 * (COMMON_RISE if cost.is_repeatable else INDEPENDENT_RISE) * abs(self.value))
        differences = np.array(
            [[self._differences(V, radius, seed) for V in directions] for seed in self._seeds]
        )
        slopes, sums, radii = differences.mean(axis=0).T
        centre = self._values.mean()
        if cost.is_repeatable and centre > 0:
            # A rollout's curvature is about in proportion to its own cost.
            cost.learn_curvatures(directions, (sums - 2 * centre) / radii**2 * self.value / centre, 0.0)
        elif not cost.is_repeatable:
            variance = 6 * self._values.var() / len(self._values) / radius**4
            cost.learn_curvatures(directions, (sums - 2 * centre) / radii**2, variance)
        return cost.space.matrix(self._root @ slopes)

    def _differences(self, direction: Array, radius: float, seed: int) -> tuple[float, float, float]:
        """The slope along a direction, the sum of the costs on both sides, and the radius that gave them."""
        cost = self._cost
        V = cost.space.matrix(direction)
        for _ in range(MAX_HALVINGS if radius else 0):
            ahead, behind = (cost.rollouts.run(self._K + side * V, seed)[0] for side in (radius, -radius))
            if cost.is_bounded(max(ahead, behind)):
                return (ahead - behind) / (2 * radius), ahead + behind, radius
            radius /= 2
        return 0.0, 2 * DIVERGED * abs(self.value), radius or 1.0
