"""The linear-quadratic cost."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pymanopt

from ..checks import Array, MatrixLike, as_matrix, as_weight, require_semidefinite
from ..errors import InputError
from ..geometry.gramian import Gramian
from ..geometry.manifold import StabilizingGains, stable_set
from ..geometry.sets import StableSet
from ..geometry.subspace import Subspace
from ..linalg.riccati import closed_loop_weight
from ..systems.forms import realization_of
from ..systems.matrices import require_dense
from ..systems.plant import Plant
from .problem import Evaluation, GainProblem, memoized, require_manifold
from .quadratic import Quadratic


class LQWeights(NamedTuple):
    """The matrices of ``x'Qx + 2 x'Nu + u'Ru``."""

    Q: Array
    R: Array
    N: Array | None = None


def lqr_problem(
    M: StabilizingGains, Q: MatrixLike, R: MatrixLike, N: MatrixLike | None = None
) -> pymanopt.Problem:
    r"""The expected sum or integral of ``x'Qx + 2 x'Nu + u'Ru``, from a state with M's covariance.

    .. math:: f(K) = \operatorname{trace}(P \Sigma), \qquad P = L(F', Q + C'K'RKC - NKC - C'K'N').

    The cost is inf outside the stabilizing set. Its gradient and Hessian product are in closed form.

    Examples
    --------
    >>> problem = stabman.lqr_problem(stabman.StabilizingGains(stabman.Plant(0, 1)), Q=4, R=1)
    >>> stabman.QRNPO().run(problem, initial_point=5).point.round(6)
    array([[2.]])
    """
    weights = as_lq_weights(require_manifold(M).plant, Q, R, N)
    return GainProblem(M, lqr_cost(stable_set(M), weights), smooth=True)


def as_lq_weights(plant: Plant, Q: MatrixLike, R: MatrixLike, N: MatrixLike | None) -> LQWeights:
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
    (Q, R, N), gain, L = weights, gramian.loop.state_gain, gramian.loop.input_map
    cross = R.dot(gain) if N is None else R.dot(gain) - N.T
    if L is not None:
        return Quadratic(space, gramian, closed_loop_weight(Q, R, N, gain), L.T @ cross, L.T @ R @ L)
    return Quadratic(space, gramian, closed_loop_weight(Q, R, N, gain), cross, R)
