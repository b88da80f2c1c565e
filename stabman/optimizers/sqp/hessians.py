"""The two models of the Hessian in an `SQP` step: a full matrix, and the last few steps.

Each solves the step's program, learns from the step, and can be regularized to make the next one shorter.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg import blas, lapack

from ...checks import Array
from ...geometry.gram import Solver
from ...geometry.subspace import Subspace
from ...linalg.dense import add_to_diagonal, positive_diagonal, sym
from ..box import Box
from .program import Rows, Solution, StepBounds, solve_program

#: Powell's damping: a step's curvature counts as at least this fraction of the model's.
DAMPING = 0.3
#: The most by which one step enlarges the whole inverse.
MAX_SIZING = 3
#: A rejected step multiplies the regularization by at least this.
GROWTH = 3
#: After a rejected step, the regularization must penalize that step by this fraction of its predicted
#: decrease.
MIN_CHARGE = 0.3
#: The regularization is dropped once it adds less than this fraction to a step's curvature.
NEGLIGIBLE = 1e-2
#: A rejected step renews the metric if that is at least this number of steps old.
STALE = 3
#: A direction has no effect if its eigenvalue of the metric, scaled to a unit diagonal, is below this.
IDLE = 1e-13
#: The other eigenvalues count as at least this.
FLATTEST = 1e-6
#: Above this dimension it pays to try a Cholesky factor before the eigenvalues.
CHOLESKY_ABOVE = 40
#: How many steps the model of a large problem remembers.
MEMORY = 30
#: How often that model may choose anew which entries stay at their bounds.
MAX_ACTIVE_SETS = 8


class DenseHessian:
    """A factor J of the inverse, ``inv(H) = J J'``. Its BFGS update cannot lose definiteness.

    Steps are solved with ``H + regularization M``, M being a recent point's metric (Levenberg and Marquardt).
    """

    _J: Array
    _M: Array
    _metric: Callable[[], Array]

    def __init__(self) -> None:
        self.steps = 0
        self.regularization = 0.0
        self._age = 0
        #: The regularization for which `_basis` was last computed, with its results.
        self._factored: tuple[float, Array, Array] | None = None

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_metric": None}

    def rebase(self, metric: Callable[[], Array]) -> None:
        """Take the metric of a new point. Before the first step it is H."""
        self._metric = metric
        self._factored = None
        if self.steps:
            return
        self.renew_metric(metric())
        units = positive_diagonal(self._M) ** -0.5
        self._J = units[:, None] * _inverse_root(self._M * units * units[:, None])

    def renew_metric(self, M: Array) -> None:
        """Regularize with this metric from now on."""
        self._M = M
        self._age = 0
        self._factored = None

    def shorten(self, step: Array, predicted: float) -> None:
        """Make the next step shorter than this rejected one."""
        if self._age >= STALE:
            self.renew_metric(self._metric())
        length = float(step.dot(self._M).dot(step))
        least = MIN_CHARGE * predicted / length if length > 0 else 1.0
        self.regularization = max(GROWTH * self.regularization, least)

    def solve(self, rows: Rows, penalty: float, box: Box | None, K: Array) -> Solution | None:
        """The step from K, or None if rounding defeats the solver."""
        if (factors := self._basis()) is None:
            return None
        basis, root = factors

        bounds = None
        if box is not None:
            moves = box.rows.dot(basis)
            sizes = np.linalg.norm(moves, axis=1)
            down, up = box.room(K)
            bounds = StepBounds(moves / sizes[:, None], down / sizes, up / sizes)
        if (found := solve_program(rows, rows.gradients.dot(basis), penalty, bounds)) is None:
            return None

        whitened = found.step if root is None else blas.dtrsv(root, found.step)
        on_bounds = None if box is None else found.bound_multipliers / sizes
        return Solution(self._J.dot(whitened), whitened, found.t, found.s, found.multipliers, on_bounds)

    def _basis(self) -> tuple[Array, Array | None] | None:
        """Columns that are orthonormal in the regularized H, and the triangle that divides J into them."""
        J, weight = self._J, self.regularization
        if not weight:
            return J, None
        if self._factored is None or self._factored[0] != weight:
            whitened = add_to_diagonal(weight * J.T.dot(self._M).dot(J), 1.0)
            root, failed = lapack.dpotrf(whitened.T, overwrite_a=True)
            if failed:
                return None
            self._factored = weight, blas.dtrsm(1.0, root, J.T, trans_a=1).T, root
        return self._factored[1:]

    def learn(self, step: Array, whitened: Array, change: Array) -> None:
        """Update the model by BFGS, from a step and the change of the Lagrangian's gradient along it."""
        u = whitened
        y = change.dot(self._J)
        expected = float(u.dot(u))
        seen = float(u.dot(y))
        if not expected > 1e-100 or not seen < math.inf:
            return

        # An update enlarges one direction at a time. Where the step shows that all are short, all grow.
        sizing = min(expected / seen, MAX_SIZING) if 0 < seen < expected else 1.0
        y = sizing * y
        seen *= sizing
        if seen < DAMPING * expected:
            fraction = (1 - DAMPING) * expected / (expected - seen)
            y = fraction * y + (1 - fraction) * u
            seen = DAMPING * expected
        update = step[:, None] * (u / math.sqrt(seen * expected) - y / seen)
        self._J = math.sqrt(sizing) * (self._J + update)

        self.steps += 1
        self._age += 1
        if self.regularization and self.regularization * step.dot(self._M).dot(step) < NEGLIGIBLE * expected:
            self.regularization = 0.0

    def transport(self, jacobian: Array) -> None:
        """Carry what has been learnt along a curved step, which maps tangent vectors by this matrix."""
        self._J = jacobian.dot(self._J)


def _inverse_root(M: Array) -> Array:
    """J with ``J J' = inv(M)``, for a semidefinite M with a unit diagonal."""
    if len(M) > CHOLESKY_ABOVE:
        root, failed = lapack.dpotrf(M)
        # With the norm 1, LAPACK estimates the reciprocal of the inverse's norm: about the least eigenvalue.
        if not failed and lapack.dpocon(root, 1.0)[0] > FLATTEST:
            return lapack.dtrtri(root)[0]
    values, vectors = np.linalg.eigh(M)
    # What changes nothing, such as the basis of a controller's states, is held still.
    curvatures = np.where(values > IDLE, np.maximum(values, FLATTEST), 1.0)
    return vectors / np.sqrt(curvatures)


class LimitedHessian:
    """The last few steps, on top of the present point's model. An entry at its bound is taken out.

    It forms no matrix of the structure's dimension. A step may cross other bounds, and is then clipped.
    """

    _space: Subspace
    _model: Callable[[Subspace], Solver]

    def __init__(self) -> None:
        self.steps = 0
        self.regularization = 0.0
        self._pairs: list[tuple[Array, Array]] = []
        self._solvers: dict[bytes, Solver] = {}

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_solvers": {}, "_model": None}

    def rebase(self, space: Subspace, model: Callable[[Subspace], Solver]) -> None:
        """Take the model of a new point, which gives a solver for any part of the space."""
        self._space = space
        self._model = model
        self._solvers = {}

    def shorten(self, step: Array, predicted: float) -> None:
        """Make the next step shorter than this rejected one. Steps are divided by ``1 + regularization``."""
        self.regularization = GROWTH * (1 + self.regularization) - 1

    def solve(self, rows: Rows, penalty: float, box: Box | None, K: Array) -> Solution | None:
        """The step from K, or None if rounding defeats the solver."""
        at_low, at_high, pinned = np.zeros((3, self._space.dimension), bool)
        if box is not None:
            at_low = (box.low == K).flat[self._space.free]
            at_high = (box.high == K).flat[self._space.free]

        # An entry is held at its bound if the Lagrangian's slope, or an earlier try's step, points outward.
        slope = rows.gradients[rows.values.argmax()]
        held = None
        for _ in range(MAX_ACTIVE_SETS):
            outward = pinned | (at_low & (slope > 0)) | (at_high & (slope < 0))
            if held is not None and (outward == held).all():
                break
            held = outward
            if (found := self._solve_on(rows, penalty, ~held)) is None:
                return None
            slope = found.multipliers.dot(rows.gradients)
            pinned |= (at_low & (found.step < 0)) | (at_high & (found.step > 0))

        assert found is not None
        on_bounds = None if box is None else self._space.matrix(-(held * slope)).flat[box.entries]
        return found._replace(bound_multipliers=on_bounds)

    def _solve_on(self, rows: Rows, penalty: float, free: Array) -> Solution | None:
        """The step on the free coordinates. It lies in the span of the rows' images, a small space."""
        images = self._inverse(rows.gradients, free) / (1 + self.regularization)
        values, vectors = np.linalg.eigh(sym(rows.gradients @ images.T) / 2)
        kept = values > 1e-15 * values[-1]
        roots = np.sqrt(values[kept])
        if (found := solve_program(rows, vectors[:, kept] * roots, penalty)) is None:
            return None
        step = (vectors[:, kept] @ (found.step / roots)) @ images
        return found._replace(step=step, whitened=step)

    def learn(self, step: Array, whitened: Array, change: Array) -> None:
        """Remember a step and the change of the Lagrangian's gradient along it."""
        self._pairs = [*self._pairs[1 - MEMORY :], (step, change)]
        self.steps += 1

    def _inverse(self, covectors: Array, free: Array) -> Array:
        """The two-loop recursion on the free coordinates."""
        solve = self._solver(free)
        pairs = []
        for step, change in self._pairs:
            s, y = step[free], change[free]
            if s.dot(y) > 1e-8 * abs(s).dot(abs(y)):
                pairs.append((s, y, s.dot(y)))

        q = covectors[:, free]
        fractions = []
        for s, y, sy in reversed(pairs):
            fractions.append(q.dot(s) / sy)
            q = q - fractions[-1][:, None] * y
        r = np.array([solve(row) for row in q])
        if pairs:
            _, y, sy = pairs[-1]
            r *= sy / y.dot(solve(y))
        for (s, y, sy), fraction in zip(pairs, reversed(fractions), strict=True):
            r += (fraction - r.dot(y) / sy)[:, None] * s

        images = np.zeros_like(covectors)
        images[:, free] = r
        return images

    def _solver(self, free: Array) -> Solver:
        """The inverse of the point's model on the free coordinates."""
        key = free.tobytes()
        if key not in self._solvers:
            part = self._space if free.all() else Subspace(self._space.shape, self._space.free[free])
            self._solvers[key] = self._model(part) if free.any() else np.asarray
        return self._solvers[key]


Hessian = DenseHessian | LimitedHessian
