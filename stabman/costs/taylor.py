"""A Taylor test of a problem's derivatives."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np
import pymanopt

from ..checks import Array, MatrixLike, Seed, as_generator
from ..errors import InputError, NotStabilizingError
from ..geometry.gains import Gains, gain_set
from ..geometry.line_search import gain_factors, min_certificate
from ..linalg.dense import inner

#: Differences below this fraction of the cost are rounding.
ROUNDING = 3e-13


@dataclass(frozen=True)
class DerivativeCheck:
    """The result of `check_derivatives`, which is true if the derivatives are right.

    Attributes
    ----------
    gradient_order : float
        2 for a right gradient and 1 for a wrong one; inf if the error is rounding throughout.
    hessian_order : float or None
        3 for a right Hessian; None if the problem has none.

    See Also
    --------
    check_derivatives

    Examples
    --------
    >>> bool(stabman.DerivativeCheck(gradient_order=1.0, hessian_order=None))
    False
    """

    gradient_order: float
    hessian_order: float | None

    def __bool__(self) -> bool:
        return self.gradient_order > 1.6 and (self.hessian_order is None or self.hessian_order > 2.6)


def check_derivatives(
    problem: pymanopt.Problem, K: MatrixLike | Sequence[MatrixLike], *, seed: Seed = 0
) -> DerivativeCheck:
    r"""Test a problem's gradient and Hessian against its cost, by the order of their Taylor errors.

    .. math:: f(K + t V) - f(K) - t \langle \operatorname{grad} f, V \rangle = O(t^2)

    The direction V is random, and the steps stay inside the stabilizing set.

    Parameters
    ----------
    problem : pymanopt.Problem
        The problem to test.
    K : array_like
        A point at which the cost is finite.
    seed : int, Generator or None
        The seed of the random numbers.

    Returns
    -------
    DerivativeCheck
        The measured orders. It is true if they are right.

    Raises
    ------
    NotStabilizingError
        If K is not stabilizing.

    See Also
    --------
    custom_problem

    Examples
    --------
    >>> problem = stabman.lqr_problem(stabman.StabilizingGains(stabman.Plant(1, 1)), 1, 1)
    >>> bool(stabman.check_derivatives(problem, 2))
    True
    """
    if not isinstance(problem, pymanopt.Problem):
        raise InputError(f"expected a pymanopt Problem, not {type(problem).__name__}")
    M = problem.manifold
    random = as_generator(seed)
    x = gain_set(M).member(cast(MatrixLike, K)) if isinstance(M, Gains) else K
    value = problem.cost(x)
    if not math.isfinite(value):
        raise NotStabilizingError(
            "the cost is not finite at K, so it has no derivatives there; give a stabilizing K"
        )
    V = _direction(M, x, random)
    gradient = problem.riemannian_gradient(x)
    V = V * min(1.0, 0.5 * min_certificate(M, cast(Array, x), V, "tight"))
    steps = 0.5 ** np.arange(1, 30)
    changes = np.array([_cost(problem, M.retraction(x, t * V)) for t in steps.tolist()]) - value
    errors = changes - steps * M.inner_product(x, gradient, V)
    noise = max(ROUNDING * abs(value), 10 * abs(np.diff(errors[-6:] / steps[-6:]) * steps[-5:]).max())
    try:
        product = problem.riemannian_hessian(x, V)
        U = _direction(M, x, random)
        crossed = M.inner_product(x, product, U), M.inner_product(x, problem.riemannian_hessian(x, U), V)
    except (NotImplementedError, InputError):
        return DerivativeCheck(_order(errors, noise), None)
    bend = M.inner_product(x, product, V)
    for gains, (gain, along, slope) in gain_factors(M, cast(Array, x), V, gradient):
        if (metric := gains.metric(gain)) is not None:  # our retraction is a straight line, and no geodesic
            bend += inner(metric.christoffel(along, along), slope)
    skew = abs(crossed[0] - crossed[1]) > 1e-5 * M.norm(x, product) * M.norm(
        x, U
    )  # one line cannot show that
    return DerivativeCheck(
        _order(errors, noise), 2.0 if skew else _order(errors - steps**2 * bend / 2, noise)
    )


def _cost(problem: pymanopt.Problem, x: Array) -> float:
    try:
        return problem.cost(x)
    except NotStabilizingError:
        return math.inf


def _direction(M: pymanopt.manifolds.manifold.Manifold, x: object, random: np.random.Generator) -> Array:
    """A tangent vector about as large as the point."""

    def like(part: object) -> object:
        if isinstance(part, list | tuple):
            return [like(each) for each in part]
        return random.standard_normal(np.shape(cast(Array, part))) * (abs(np.asarray(part)).mean() or 1.0)

    return M.projection(x, like(x))


def _order(errors: Array, noise: float) -> float:
    """The slope over the last halvings of the step before rounding takes over."""
    clear = np.flatnonzero(np.isfinite(errors) & (abs(errors) > 30 * noise))
    if len(clear) < 3:
        return math.inf
    last = clear[-4:]
    return float(np.median(-np.diff(np.log2(abs(errors[last]))) / np.diff(last)))
