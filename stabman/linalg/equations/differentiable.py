"""The Lyapunov equation as a primitive of autograd."""

from typing import Any

import autograd.numpy as anp
from autograd.extend import defjvp, defvjp, primitive
from autograd.tracer import isbox

from ...caching import RecentCache
from ...checks import Array, MatrixLike, as_matrix, as_square
from ...errors import NotStabilizingError
from ..domain import as_sample_time, domain_of, format_eigenvalue
from .lyapunov import Lyapunov

#: A cost, its gradient and its Hessian products all solve equations in one F.
_FACTORED: RecentCache[Lyapunov] = RecentCache(2)


def solve_lyapunov(F: MatrixLike, X: MatrixLike, *, dt: float | bool = 0) -> Array:
    """The Y with ``F Y + Y F' + X = 0``, or with ``Y = F Y F' + X`` in discrete time.

    autograd differentiates it in F and X, to any order. F must be stable; X need not be symmetric.

    Examples
    --------
    >>> stabman.solve_lyapunov(-2, 1)
    array([[0.25]])
    """
    F, X = (M if isbox(M) else as_square(name, M) for name, M in (("F", F), ("X", X)))
    return lyapunov_primitive(F, X, bool(as_sample_time(dt)), False)


@primitive
def lyapunov_primitive(F: Array, X: Array, discrete: bool, transpose: bool) -> Array:
    F = as_square("F", F)
    domain = domain_of(discrete)
    lyapunov = _FACTORED.get((F.tobytes(), discrete), lambda: Lyapunov(F, domain))
    if not lyapunov.stable:
        eigenvalue = format_eigenvalue(domain.least_stable(lyapunov.eigenvalues))
        raise NotStabilizingError(
            f"F has the eigenvalue {eigenvalue}, which is not inside {domain.stable_region}"
        )
    return lyapunov.solve_general(as_matrix("X", X, *F.shape, finite=False), transpose=transpose)


def _pull_back(Y: Any, F: Any, X: Any, discrete: bool, transpose: bool) -> Any:
    def to_F(cotangent: Any) -> Any:
        dual = lyapunov_primitive(F, cotangent, discrete, not transpose)
        left, right = (Y, dual) if transpose else (dual, Y)
        if discrete:
            return anp.dot(anp.dot(left, F), right.T) + anp.dot(anp.dot(left.T, F), right)
        return anp.dot(left, right.T) + anp.dot(left.T, right)

    return to_F


def _push_forward(change: Any, Y: Any, F: Any, X: Any, discrete: bool, transpose: bool) -> Any:
    dG, G = (anp.transpose(change), anp.transpose(F)) if transpose else (change, F)
    left, right = (anp.dot(G, Y), anp.dot(Y, anp.transpose(G))) if discrete else (Y, Y)
    return lyapunov_primitive(F, anp.dot(dG, right) + anp.dot(left, anp.transpose(dG)), discrete, transpose)


defvjp(
    lyapunov_primitive,
    _pull_back,
    lambda Y, F, X, discrete, transpose: lambda g: lyapunov_primitive(F, g, discrete, not transpose),
)
defjvp(
    lyapunov_primitive,
    _push_forward,
    lambda change, Y, F, X, discrete, transpose: lyapunov_primitive(F, change, discrete, transpose),
)
