"""The Lyapunov equation as a differentiable function, under autograd, JAX and PyTorch."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd.extend import defjvp, defvjp, primitive
from autograd.tracer import isbox

from ...caching import RecentCache
from ...checks import Array, as_matrix, as_square
from ...errors import NotStabilizingError
from ..domain import as_sample_time, domain_of, format_eigenvalue
from ..frameworks.dispatch import applied, framework_of
from ..frameworks.operation import Operation, Shape, TensorLike
from .lyapunov import Lyapunov

#: A cost, its gradient and its Hessian products all solve equations in one F.
_FACTORED: RecentCache[Lyapunov] = RecentCache(2)


def solve_lyapunov(F: TensorLike, X: TensorLike, *, dt: float | bool = 0) -> Array:
    """Solve ``F Y + Y F' + X = 0`` for Y, or ``Y = F Y F' + X`` in discrete time.

    autograd differentiates it in F and X to any order. JAX and PyTorch have its first derivatives in reverse
    mode, and may give a batch with a leading axis.

    Parameters
    ----------
    F : array_like
        A stable matrix, of shape (n, n).
    X : array_like
        The right-hand side, of the same shape, which need not be symmetric.
    dt : float or bool
        0 for continuous time; otherwise the equation is the discrete one.

    Returns
    -------
    array of shape (n, n)
        Y, as an array of the arguments' framework.

    Raises
    ------
    NotStabilizingError
        If F is not stable.

    See Also
    --------
    custom_problem, optimal_gain

    Examples
    --------
    >>> stabman.solve_lyapunov(-2, 1)
    array([[0.25]])
    """
    discrete = bool(as_sample_time(dt))
    if framework_of(F, X) in ("jax", "torch"):
        return applied(_Solution(discrete), {"F": F, "X": X})[0]
    F, X = (M if isbox(M) else as_square(name, M) for name, M in (("F", F), ("X", X)))
    return lyapunov_primitive(F, X, discrete, False)


class _Solution(Operation):
    def __init__(self, discrete: bool) -> None:
        self._discrete = discrete

    def shapes(self, inputs: Sequence[Shape]) -> list[Shape]:
        return [(math.isqrt(math.prod(inputs[0])),) * 2]

    def forward(self, inputs: Sequence[Array]) -> list[Array]:
        return [
            lyapunov_primitive(as_square("F", inputs[0]), as_square("X", inputs[1]), self._discrete, False)
        ]

    def backward(
        self, inputs: Sequence[Array], outputs: Sequence[Array], cotangents: Sequence[Array]
    ) -> list[Array]:
        F, X = map(np.atleast_2d, inputs)
        on_F = _pull_back(outputs[0], F, X, self._discrete, False)(cotangents[0])
        on_X = lyapunov_primitive(F, cotangents[0], self._discrete, True)
        return [on_F.reshape(inputs[0].shape), on_X.reshape(inputs[1].shape)]


@primitive
def lyapunov_primitive(F: Array, X: Array, discrete: bool, transpose: bool) -> Array:
    F = as_square("F", F)
    domain = domain_of(discrete)
    lyapunov = _FACTORED.get((F.tobytes(), discrete), lambda: Lyapunov(F, domain))
    if not lyapunov.stable:
        eigenvalue = format_eigenvalue(domain.least_stable(lyapunov.eigenvalues))
        raise NotStabilizingError(
            f"F has the eigenvalue {eigenvalue}, which is not inside {domain.stable_region}; give a stable F"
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
