"""What `Quadratic` needs to know of a plant with modes, and the growth of its second moments."""

from typing import cast

import numpy as np

from ...caching import lazy
from ...checks import Array
from ...geometry.gram import Solver, gram_matrix, gram_solver, sum_solver
from ...geometry.moments.structure import StackedSpace
from ...geometry.subspace import Subspace
from ...linalg.dense import inner, made_definite
from ...linalg.equations.moments import are_definite, carried
from ...systems.moments.loop import MomentLoop
from ..evaluation import OUTSIDE, Evaluation
from .trace import DAMPING, WEIGHT_FILL, Quadratic

#: The fraction of the largest moments that the model gives every mode, so that rounding cannot steer one.
FAINTEST = 1e-15
#: Far from a minimum, that fraction is this multiple of the relative decrease that is plainly available.
CAUTION = 10
#: The maximum number of parameters for which the model of a common gain is the exact sum over the modes.
MAX_SUMMED = 200


class MomentQuadratic(Quadratic):
    """The LQR cost of a plant with modes.

    Its matrices are stacks, and its Hessian's model has a term for each mode.
    """

    @property
    def _moments(self) -> MomentLoop:
        return cast(MomentLoop, self._loop)

    @lazy
    def _G(self) -> Array:
        return self._cross - self._moments.input_slope(self.P)

    @lazy
    def _curvature(self) -> Array:
        return self._R + self._moments.input_curvature(self.P)

    @lazy
    def proof(self) -> tuple[Array, Array]:
        if are_definite(self.weight * (1 - 1e-11 * np.eye(self.weight.shape[-1]))):
            return self.weight, self.P
        weight = np.array([made_definite(own, WEIGHT_FILL) for own in self.weight])
        return weight, self._loop.lyapunov.solve(weight, transpose=True)

    @lazy
    def _right(self) -> Array:
        """W, made invertible. A mode that never occurs has no slope, so any model of it will do."""
        W = self.gramian.W
        identity = np.eye(W.shape[-1])
        largest = W.diagonal(axis1=1, axis2=2).max(axis=0)
        plant = self._moments.plant
        floors = np.where(plant.is_visited | plant.is_common, FAINTEST, 1.0)[:, None, None]
        return W * (1 + DAMPING * identity) + floors * np.diag(largest)

    @lazy
    def model(self) -> tuple[Array, Array]:
        left = self._curvature
        if not self._loop.domain.discrete:
            left = left + self._duration * carried(self._loop.B, self.P, True)
        return 2 * left * (1 + DAMPING * np.eye(left.shape[-1])), self._right

    def _solver(self, space: Subspace, left: Array, right: Array, *, exact: bool) -> Solver:
        if isinstance(self._space, StackedSpace):
            stacked = space if isinstance(space, StackedSpace) else self._space.restricted(space.free)
            return stacked.solver(lambda k, part: gram_solver(part, right[k], left[k], exact=exact))
        if len(left) == 1:
            return gram_solver(space, right[0], left[0], exact=exact)
        if space.dimension <= MAX_SUMMED:
            return sum_solver(space, list(zip(left, right, strict=True)))
        # One product stands in for the sum, with each mode counted by its moments.
        fractions = right.trace(axis1=1, axis2=2)
        return gram_solver(space, right.sum(axis=0), np.average(left, 0, fractions), exact=exact)

    @lazy
    def preconditioner(self) -> Solver:
        """The model, damped as Levenberg and Marquardt do, and less as the gradient vanishes.

        Late in a period or a horizon the moments are faint, and of low rank. The plain model would move such
        a step's gain far, for little, and then each change of an earlier gain would cost dearly.
        """
        left, right = self.model
        if isinstance(self._space, StackedSpace):
            largest = right.diagonal(axis1=1, axis2=2).max(axis=0)
            # Roots are taken first, as the squares may overflow under gains that do not stabilize.
            roots = np.sqrt(abs(left.diagonal(axis1=1, axis2=2)))[:, :, None] * np.sqrt(largest)
            slopes = self._space.project(self.gradient) / np.sqrt(abs(self.value) or 1.0)
            scaled = np.divide(slopes, roots, where=roots > 0, out=np.zeros_like(slopes))
            right = right + CAUTION * inner(scaled, scaled) * np.diag(largest)
        return self._solver(self._space, left, right, exact=False)

    def model_terms(self) -> list[tuple[Array, Array]]:
        return []

    def model_solver(self, space: Subspace) -> Solver:
        return self._solver(space, *self.model, exact=False)

    def model_matrix(self, space: Subspace) -> Array:
        left, right = self.model
        if isinstance(space, StackedSpace):
            return space.assembled(lambda k, part: gram_matrix(part, right[k], left[k]))
        return np.sum([gram_matrix(space, W, Theta) for Theta, W in zip(left, right, strict=True)], axis=0)

    def policy_improvement(self) -> Array:
        solve = self._solver(self._space, 2 * self._curvature, self._right, exact=True)
        return -solve(self._space.coordinates(self.gradient))


class MomentGrowth(Evaluation):
    """Minus the stability margin of the second moments."""

    never_negative = False
    may_hide_kinks = True  # where two modes are equally slow

    def __init__(self, loop: MomentLoop) -> None:
        self._loop = loop
        self.value = -loop.domain.margin(loop.eigenvalues)

    @lazy
    def gradient(self) -> Array:
        """The gradient, from the operator's left and right eigenvectors."""
        loop = self._loop
        if loop.plant.chain.kind == "horizon":
            return np.zeros_like(loop.K)
        (pole, Y), (_, P) = (loop.lyapunov.dominant(transpose=side) for side in (False, True))
        slope = -loop.gathered(loop.input_slope(P) @ loop.times_Ct(Y)) / (inner(P, Y) or 1.0)
        return slope / (pole or 1.0) if loop.domain.discrete else slope


def moment_growth(loop: MomentLoop) -> Evaluation:
    """The growth of a loop, stable or not."""
    return MomentGrowth(loop) if loop.defined else OUTSIDE
