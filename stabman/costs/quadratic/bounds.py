"""Feng and Ni's bounds on the continuous-time LQR cost over a sublevel set: for proofs, and loose."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...checks import MatrixLike
from ...errors import InputError
from ...geometry.gains import gain_set
from ...geometry.manifold import SecondOrderGains, dense_sets
from ...linalg.dense import largest_singular_value, norm
from ...systems.forms import realization_of
from ..problem import require_manifold
from .lqr import as_lq_weights, lqr_cost


class _Sizes(NamedTuple):
    """The cost, the spectral norms and the smallest eigenvalues that the bounds are made of."""

    cost: float
    A: float
    B: float
    C: float
    R: float
    min_Q: float
    min_R: float
    min_covariance: float


def smoothness_bound(M: SecondOrderGains, Q: MatrixLike, R: MatrixLike, K: MatrixLike) -> float:
    """Bound the norm of the LQR cost's Euclidean Hessian on the sublevel set of a gain.

    This is the Lipschitz constant of the gradient in Feng and Ni, "Accelerated Optimization Landscape of
    Linear-Quadratic Regulator". It serves proofs, and is loose.

    Parameters
    ----------
    M : StabilizingGains
        The manifold of one plant in continuous time.
    Q, R : array_like
        Positive definite weights.
    K : array_like
        A stabilizing gain. The bound holds wherever the cost is no higher than at K.

    Returns
    -------
    float
        The bound.

    Raises
    ------
    InputError
        If the plant or the weights are outside the paper's assumptions.

    See Also
    --------
    hessian_lipschitz_bound, AcceleratedOLQR

    Examples
    --------
    >>> M = stabman.StabilizingGains(stabman.Plant(0, 1))
    >>> stabman.smoothness_bound(M, 1, 1, 1) >= 1  # the cost (K + 1/K)/2 has the curvature 1 at K = 1
    True
    """
    s = _sizes(M, Q, R, K)
    plant = realization_of(M.plant)
    b = s.cost * s.B / (s.min_covariance * s.min_Q)
    xi = math.sqrt(len(plant.A)) * s.cost / s.min_covariance * (b + math.sqrt(b * b + s.R))
    return 2 * s.cost / s.min_Q * (s.R * s.C**2 + s.B * norm(plant.C) * xi)


def hessian_lipschitz_bound(M: SecondOrderGains, Q: MatrixLike, R: MatrixLike, K: MatrixLike) -> float:
    """Bound the rate of change of the LQR cost's Euclidean Hessian on the sublevel set of a gain.

    This is the Lipschitz constant of the Hessian in Feng and Ni, "Accelerated Optimization Landscape of
    Linear-Quadratic Regulator". It serves proofs, and is loose.

    Parameters
    ----------
    M : StabilizingGains
        The manifold of one plant in continuous time.
    Q, R : array_like
        Positive definite weights.
    K : array_like
        A stabilizing gain. The bound holds wherever the cost is no higher than at K.

    Returns
    -------
    float
        The bound.

    Raises
    ------
    InputError
        If the plant or the weights are outside the paper's assumptions.

    See Also
    --------
    smoothness_bound, AcceleratedOLQR

    Examples
    --------
    >>> M = stabman.StabilizingGains(stabman.Plant(0, 1))
    >>> stabman.hessian_lipschitz_bound(M, 1, 1, 1) >= 3  # the third derivative of (K + 1/K)/2 is -3 there
    True
    """
    s = _sizes(M, Q, R, K)
    zeta = 2 * s.B * s.cost / (s.min_covariance * s.min_R) + s.A / s.B
    through = s.B * s.C * s.cost / s.min_covariance
    direct = s.C**2 * s.R
    first = 2 / s.min_Q * (through + direct * zeta)  # the paper's kappa_1 and kappa_2
    second = 2 / s.min_Q * (2 * first * through + direct)  # its kappa_3 and kappa_4
    return 6 * through * s.cost / s.min_Q * second


def _sizes(M: SecondOrderGains, Q: MatrixLike, R: MatrixLike, K: MatrixLike) -> _Sizes:
    if require_manifold(M).set_aside:
        raise InputError(
            "these bounds need a definite Q and covariance, so no mode may be set aside; "
            "weight and excite every state"
        )
    weights = as_lq_weights(M.plant, Q, R, None)
    plant = realization_of(M.plant)
    least = [
        float(np.linalg.eigvalsh(X)[0]) for X in (weights.Q, weights.R, dense_sets(M)[0].weights.covariance)
    ]
    if (
        M.order
        or len(M.plants) > 1
        or plant.domain.discrete
        or plant.has_feedthrough
        or min(least) <= 0
        or not plant.B.any()
    ):
        raise InputError(
            "the bounds hold for a static gain of one plant in continuous time, for D = 0 and a positive "
            "definite Q, R and covariance; HeavyBall and AcceleratedOLQR adapt their constants without them"
        )
    norms = map(largest_singular_value, (plant.A, plant.B, plant.C, weights.R))
    return _Sizes(lqr_cost(dense_sets(M)[0], weights)(gain_set(M).checked(K)).value, *norms, *least)
