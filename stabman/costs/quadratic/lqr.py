"""The linear-quadratic cost."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import numpy as np
import pymanopt

from ...checks import Array, MatrixLike, as_matrix, as_weight, require_semidefinite
from ...errors import InputError
from ...geometry.design_problem import PerPlant, for_each
from ...geometry.gramian import Gramian
from ...geometry.manifold import StabilizingGains, dense_sets
from ...geometry.network.manifold import NetworkGains
from ...geometry.sets import StableSet
from ...geometry.subspace import Subspace
from ...linalg.equations.riccati import closed_loop_weight
from ...systems.forms import realization_of
from ...systems.matrices import require_dense
from ...systems.plant import Plant
from ..combined import Over, as_over, combined
from ..evaluation import Evaluation
from ..network.problem import NetworkProblem
from ..network.weights import regulator_cost
from ..problem import GainProblem, memoized, picklable, require_manifold
from .trace import Quadratic


class LQWeights(NamedTuple):
    """The matrices of ``x'Qx + 2 x'Nu + u'Ru``."""

    Q: Array
    R: Array
    N: Array | None = None

    def padded(self, order: int) -> "LQWeights":
        """The weights with zeros for a controller's states."""
        if not order:
            return self
        return LQWeights(
            np.pad(self.Q, (0, order)),
            np.pad(self.R, (0, order)),
            None if self.N is None else np.pad(self.N, (0, order)),
        )


@picklable
def lqr_problem(
    M: StabilizingGains, Q: PerPlant, R: PerPlant, N: PerPlant | None = None, *, over: Over = "worst"
) -> pymanopt.Problem:
    r"""The expected sum or integral of ``x'Qx + 2 x'Nu + u'Ru``, from a state with M's covariance.

    .. math:: f(K) = \operatorname{trace}(P \Sigma), \qquad P = L(F', Q + C'K'RKC - NKC - C'K'N').

    The cost is inf outside the stabilizing set. Its gradient and Hessian product are in closed form.
    For several plants each weight may be a list, and `over` chooses the worst cost or the mean.

    Examples
    --------
    >>> problem = stabman.lqr_problem(stabman.StabilizingGains(stabman.Plant(0, 1)), Q=4, R=1)
    >>> stabman.QRNPO().run(problem, initial_point=5).point.round(6)
    array([[2.]])
    """
    if isinstance(M, NetworkGains):
        Q, R, N = (cast(MatrixLike, weight) for weight in (Q, R, N))
        return NetworkProblem(M, regulator_cost(M.geometry, Q, R, N))
    weights = each_lq_weights(require_manifold(M).plants, Q, R, N)
    return combined(lqr_problems(dense_sets(M), weights), as_over(over), M)


def each_lq_weights(plants: Sequence[Plant], Q: PerPlant, R: PerPlant, N: PerPlant | None) -> list[LQWeights]:
    """Checked weights for each plant."""
    given = [for_each(name, X, len(plants)) for name, X in (("Q", Q), ("R", R), ("N", N))]
    return [as_lq_weights(*row) for row in zip(plants, *given, strict=True)]


def lqr_problems(sets: Sequence[StableSet], weights: Sequence[LQWeights]) -> list[GainProblem]:
    """The cost on each plant's own set."""
    pairs = zip(sets, weights, strict=True)
    return [GainProblem(gains, lqr_cost(gains, own.padded(gains.order)), smooth=True) for gains, own in pairs]


def as_lq_weights(
    plant: Plant, Q: MatrixLike | None, R: MatrixLike | None, N: MatrixLike | None
) -> LQWeights:
    """Checked weights for this plant."""
    require_dense(plant.A, "the LQR cost")
    n, m = plant.n_states, plant.n_controls
    if len(realization_of(plant).A) != n:
        raise InputError(
            "the LQR cost needs an invertible E; with a singular one, put the weights in C1 and use design_h2"
        )
    Q, R = as_weight("Q", Q, n), as_weight("R", R, m)
    if N is not None:
        N = as_matrix("N", N, n, m)
        require_semidefinite("the joint weight [[Q, N], [N', R]]", np.block([[Q, N], [N.T, R]]))
    return LQWeights(Q, R, N)


def lqr_cost(gains: StableSet, weights: LQWeights) -> Callable[[Array], Evaluation]:
    """The cost of checked weights."""
    return memoized(gains, lambda point: lqr_evaluation(gains.space, point.gramian, weights))


def lqr_evaluation(space: Subspace, gramian: Gramian, weights: LQWeights) -> Quadratic:
    """The cost at the Gramian's gain."""
    Q, R, N = weights
    gain = gramian.loop.state_gain
    L = gramian.loop.input_map
    cross = R.dot(gain) if N is None else R.dot(gain) - N.T
    if L is not None:
        return Quadratic(space, gramian, closed_loop_weight(Q, R, N, gain), L.T @ cross, L.T @ R @ L)
    return Quadratic(space, gramian, closed_loop_weight(Q, R, N, gain), cross, R)
