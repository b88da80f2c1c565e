"""The quadratic program of an `SQP` step, and the two models of the Hessian that solve it.

Each row is a piece, with its value and gradient relative to its owner's size. The step d minimizes

    (t + 1)^2 / 2 + penalty (s + 1)^2 / 2 + d'Hd / 2

with the cost's rows at most t, the limits' rows at most s, and the walls' rows at most 0. So t and s are the
relative changes of the cost and of one plus the violation, and the program is strictly convex and feasible.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, cast

import daqp
import numpy as np
from scipy.linalg import blas, lapack

from ...checks import Array
from ...geometry.gram import Solver
from ...geometry.subspace import Subspace
from ...linalg.dense import add_to_diagonal, positive_diagonal, sym
from ..limits import Box

#: The kinds of rows.
COST, LIMIT, WALL = range(3)
#: Powell's damping: a step's curvature counts as at least this share of the model's.
DAMPING = 0.3
#: The most by which one step enlarges the whole inverse.
SIZING = 3
#: How many steps the model of a large problem remembers.
MEMORY = 30
#: A rejected step renews a metric that is this many steps old.
STALE = 3


class Rows(NamedTuple):
    """The linear model. At ``s = floor`` all limits are met."""

    values: Array
    gradients: Array
    kinds: Array
    floor: float


class Solution(NamedTuple):
    """A step, what the linear model says of it, and the multipliers of the rows and of the box's entries."""

    step: Array
    #: The step in coordinates in which H is the identity, for `learn`.
    whitened: Array
    t: float
    s: float
    multipliers: Array
    prices: Array | None = None


def _solved(
    rows: Rows, whitened: Array, penalty: float, box: tuple[Array, Array, Array] | None = None
) -> Solution | None:
    """The program with H = I. `box` is a matrix, and the least and the largest values of its product."""
    (count, size), limited = whitened.shape, rows.kinds == LIMIT
    A = np.zeros((count + 1 + (0 if box is None else len(box[0])), size + 2))
    A[:count, :size], A[:count, size], A[:count, size + 1] = whitened, rows.kinds == COST, limited
    upper, lower = np.zeros(len(A)), np.full(len(A), -1e30)
    A[count, -1], upper[:count], upper[count] = 1, -rows.values, -rows.floor
    if box is not None:
        A[count + 1 :, :size], lower[count + 1 :], upper[count + 1 :] = box
    H, linear = np.eye(size + 2), np.zeros(size + 2)  # the last two unknowns are -t and -s
    H[-1, -1], linear[-2], linear[-1] = penalty, -1, -penalty
    for tolerance in (1e-13, 1e-9):  # nearly parallel rows can make the active set cycle
        x, _, flag, details = daqp.solve(
            H, linear, A, upper, lower, primal_tol=tolerance, iter_limit=50 + 10 * len(A)
        )
        if flag > 0:
            break
    else:
        return None
    u, multipliers = x[:size], details["lam"]
    after = rows.values + whitened.dot(u)
    t, s = (
        float(after.max(where=rows.kinds == COST, initial=-1)),
        float(after.max(where=limited, initial=rows.floor)),
    )
    return Solution(u, u, t, s, multipliers[:count], multipliers[count + 1 :])


class DenseHessian:
    """A factor J of the inverse, ``inv(H) = J J'``. Its BFGS update cannot lose definiteness.

    Steps are solved with ``H + restraint M``, M being a recent point's metric (Levenberg and Marquardt).
    """

    _J: Array
    _whitened_metric: Array | None
    _metric: Callable[[], Array]

    def __init__(self) -> None:
        self.steps, self.restraint = 0, 0.0

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_metric": None}

    def rebase(self, metric: Callable[[], Array]) -> None:
        """Take the metric of a new point. Before the first step it is H."""
        self._metric, self._whitened_metric = metric, None
        if not self.steps:
            self._M, self._age = metric(), 0
            units = positive_diagonal(H := self._M) ** -0.5
            values, vectors = np.linalg.eigh(H * units * units[:, None])
            # What changes nothing, such as the basis of a controller's states, is held still.
            self._J = (
                units[:, None] * vectors / np.sqrt(np.where(values > 1e-13, np.maximum(values, 1e-6), 1.0))
            )

    def restrain(self, step: Array, promise: float) -> None:
        """Make the next step shorter than this one."""
        if self._age >= STALE:
            self._M, self._age, self._whitened_metric = self._metric(), 0, None
        size = float(step.dot(self._M).dot(step))
        self.restraint = max(3 * self.restraint, 0.3 * promise / size if size > 0 else 1.0)

    def solve(self, rows: Rows, penalty: float, box: Box | None, K: Array) -> Solution | None:
        """The step from K, or None if rounding defeats the solver."""
        J, root, sides = self._J, None, None
        if self.restraint:
            if self._whitened_metric is None:
                self._whitened_metric = J.T.dot(self._M).dot(J)
            root, failed = lapack.dpotrf(
                add_to_diagonal(self.restraint * self._whitened_metric, 1.0).T, overwrite_a=True
            )
            if failed:
                return None

        def whitened(covectors: Array) -> Array:
            return (
                covectors.dot(J) if root is None else blas.dtrsm(1.0, root, covectors.dot(J).T, trans_a=1).T
            )

        if box is not None:
            moves, (down, up) = whitened(box.rows), box.room(K)
            sizes = np.linalg.norm(moves, axis=1)
            sides = moves / sizes[:, None], down / sizes, up / sizes
        if (found := _solved(rows, whitened(rows.gradients), penalty, sides)) is None:
            return None
        u = found.step if root is None else blas.dtrsv(root, found.step)
        return Solution(J.dot(u), u, *found[2:5], None if box is None else found.prices / sizes)

    def learn(self, step: Array, u: Array, change: Array) -> None:
        """A step, also whitened, has changed the Lagrangian's gradient."""
        y, uu = change.dot(self._J), float(u.dot(u))
        if not uu > 1e-100 or not (uy := float(u.dot(y))) < math.inf:
            return
        # An update enlarges one direction at a time. Where the step shows that all are short, all grow.
        scale = min(uu / uy, SIZING) if 0 < uy < uu else 1.0
        y, uy = scale * y, scale * uy
        if uy < DAMPING * uu:
            share = (1 - DAMPING) * uu / (uu - uy)
            y, uy = share * y + (1 - share) * u, DAMPING * uu
        self._J = math.sqrt(scale) * (self._J + step[:, None] * (u / math.sqrt(uy * uu) - y / uy))
        self.steps, self._age = self.steps + 1, self._age + 1
        if self.restraint * step.dot(self._M).dot(step) < 1e-2 * uu:
            self.restraint = 0.0


class LimitedHessian:
    """The last few steps, on top of the present point's model. An entry at its bound is taken out.

    It forms no matrix of the structure's dimension. A step may cross other bounds, and is then clipped.
    """

    _space: Subspace
    _model: Callable[[Subspace], Solver]

    def __init__(self) -> None:
        self._pairs: list[tuple[Array, Array]] = []
        self._solvers: dict[bytes, Solver] = {}
        self.steps, self.restraint = 0, 0.0

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_solvers": {}, "_model": None}

    def rebase(self, space: Subspace, model: Callable[[Subspace], Solver]) -> None:
        """Take the model of a new point, which gives a solver for any part of the space."""
        self._space, self._model, self._solvers = space, model, {}

    def solve(self, rows: Rows, penalty: float, box: Box | None, K: Array) -> Solution | None:
        """The step from K, or None if rounding defeats the solver."""
        size, weights = self._space.dimension, np.eye(len(rows.values))[rows.values.argmax()]
        at_low, at_high = np.zeros((2, size), bool)
        if box is not None:
            at_low, at_high = ((side == K).flat[self._space.free] for side in (box.low, box.high))
        pinned, held = np.zeros(size, bool), None
        for _ in range(8):
            slope = weights.dot(rows.gradients)
            wanted = pinned | (at_low & (slope > 0)) | (at_high & (slope < 0))
            if held is not None and (wanted == held).all():
                break
            images = self._inverse(rows.gradients, ~(held := wanted)) / (1 + self.restraint)
            values, vectors = np.linalg.eigh(sym(rows.gradients @ images.T) / 2)
            roots = np.sqrt(values[kept := values > 1e-15 * values[-1]])
            if (found := _solved(rows, vectors[:, kept] * roots, penalty)) is None:
                return None
            weights, step = found.multipliers, (vectors[:, kept] @ (found.step / roots)) @ images
            pinned |= (at_low & (step < 0)) | (at_high & (step > 0))
        prices = -(held * weights.dot(rows.gradients))
        entries = None if box is None else self._space.matrix(prices).flat[box.entries]
        return cast(Solution, found)._replace(step=step, whitened=step, prices=entries)

    def learn(self, step: Array, u: Array, change: Array) -> None:
        """A step has changed the Lagrangian's gradient."""
        self._pairs = [*self._pairs[1 - MEMORY :], (step, change)]
        self.steps += 1

    def _inverse(self, covectors: Array, free: Array) -> Array:
        """The two-loop recursion on the free coordinates."""
        if (solve := self._solvers.get(key := free.tobytes())) is None:
            part = self._space if free.all() else Subspace(self._space.shape, self._space.free[free])
            solve = self._solvers[key] = self._model(part) if free.any() else np.asarray
        parts = [(s[free], y[free]) for s, y in self._pairs]
        pairs = [(s, y, sy) for s, y in parts if (sy := s.dot(y)) > 1e-8 * abs(s).dot(abs(y))]
        q, shares = covectors[:, free], []
        for s, y, sy in reversed(pairs):
            shares.append(q.dot(s) / sy)
            q = q - shares[-1][:, None] * y
        r = np.array([solve(row) for row in q]) * (
            pairs[-1][2] / pairs[-1][1].dot(solve(pairs[-1][1])) if pairs else 1.0
        )
        for (s, y, sy), share in zip(pairs, reversed(shares), strict=True):
            r += (share - r.dot(y) / sy)[:, None] * s
        images = np.zeros_like(covectors)
        images[:, free] = r
        return images

    def restrain(self, step: Array, promise: float) -> None:
        """Make the next step shorter than this one."""
        self.restraint = 3 * self.restraint + 2
