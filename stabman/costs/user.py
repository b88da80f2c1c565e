"""A user's own `pymanopt.Problem`, with whichever derivatives it has."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import nullcontext
from typing import cast

import autograd.numpy as anp
import numpy as np
import pymanopt
from autograd.tracer import getval, isbox
from pymanopt.manifolds.manifold import Manifold

from ..caching import lazy
from ..checks import Array
from ..errors import InputError, MalformedFunction, NotStabilizingError, StabmanError
from ..geometry.sets import GainSet
from ..linalg.dense import norm
from .autodiff import explaining, finite_gradient
from .evaluation import OUTSIDE, Evaluation

#: The relative step of a central difference of gradients.
DIFFERENCE = 1e-6


def custom_problem(manifold: Manifold, function: Callable[..., float]) -> pymanopt.Problem:
    """Build the problem of a cost that is written in ``autograd.numpy``.

    The cost is inf wherever a `solve_lyapunov` inside it meets an unstable matrix, so optimizers step back
    from there. It may call the `cost` of our own problems. On a `Product` it gets one argument for each
    factor.

    Parameters
    ----------
    manifold : pymanopt manifold
        A `StabilizingGains`, or any manifold of pymanopt's.
    function : callable
        The cost, from a point to a number.

    Returns
    -------
    pymanopt.Problem
        The problem, whose derivatives come from autograd.

    Raises
    ------
    InputError
        When the problem is used, if autograd cannot differentiate the function.

    See Also
    --------
    solve_lyapunov, check_derivatives

    Examples
    --------
    >>> import autograd.numpy as anp
    >>> M = stabman.StabilizingGains(stabman.Plant(0, 1))
    >>> lqr = stabman.lqr_problem(M, 1, 1)
    >>> problem = stabman.custom_problem(M, lambda K: lqr.cost(K) + 1.5 * anp.sum(K))
    >>> stabman.QRNPO().run(problem, initial_point=2).point.round(6)
    array([[0.5]])
    """
    if not isinstance(manifold, Manifold) or not callable(function):
        raise InputError("custom_problem takes a pymanopt manifold, such as StabilizingGains, and a function")

    return _CustomProblem(manifold, function)


class _CustomProblem(pymanopt.Problem):
    def __init__(self, manifold: Manifold, function: Callable[..., float]) -> None:
        self._function = function

        @pymanopt.function.autograd(manifold)
        def cost(*parts: Array) -> float:
            traced = any(map(isbox, parts))
            try:
                with explaining("the cost") if traced else nullcontext():
                    return _one_number(function(*parts))
            except NotStabilizingError:
                if traced:  # there is no derivative to give
                    raise
                return math.inf

        super().__init__(manifold, cost)

    def __reduce__(self) -> tuple[object, ...]:
        return custom_problem, (self.manifold, self._function)


def _one_number(value: float | Array) -> float:
    """A cost's value. An array of one element, such as ``x0.T @ P @ x0``, will do."""
    shape = np.shape(getval(value))
    if math.prod(shape) != 1:
        raise MalformedFunction(f"the cost returned shape {shape}; expected one number")
    return anp.sum(value) if shape else cast(float, value)


def lacks_derivative(error: NotImplementedError) -> bool:
    """Whether the error is pymanopt's, for a derivative that was not given, and not autograd's."""
    return "backend" in str(error).lower()


class UserCost:
    """The problem as a function from gains to evaluations. It is never asked outside the manifold."""

    def __init__(self, problem: pymanopt.Problem, gains: GainSet) -> None:
        self._problem = problem
        self._gains = gains
        given = vars(problem)
        # pymanopt has no public way to ask which Hessian was given. It derives the Riemannian one on first
        # use.
        own = given.get("_riemannian_hessian")
        derived = "Problem.riemannian_hessian" in getattr(own, "__qualname__", "")
        self._riemannian_hessian = None if derived else own

    def __call__(self, K: Array) -> Evaluation:
        if not self._gains.admits(K):
            return OUTSIDE
        try:
            value = float(_one_number(self._problem.cost(K.copy())))
        except NotStabilizingError:  # of a Lyapunov equation inside it
            return OUTSIDE
        return _UserEvaluation(self, K, value) if math.isfinite(value) else OUTSIDE

    def gradient(self, K: Array) -> Array:
        """The partial derivatives."""
        return finite_gradient("the problem", self._given_gradient, K)

    def _given_gradient(self, K: Array) -> Array:
        """From the Euclidean gradient, or else from the Riemannian one."""
        metric = None
        gradient = _if_given(self._problem, "euclidean_gradient", K)
        if gradient is None:
            metric = self._gains.metric(K)
            gradient = _if_given(self._problem, "riemannian_gradient", K)
        if gradient is None:
            raise MalformedFunction(
                "this optimizer needs a gradient: give the Problem a euclidean_gradient, write the cost with "
                "pymanopt.function.autograd, or use ZerothOrder"
            )
        if gradient.shape != K.shape:
            raise MalformedFunction(f"the problem's gradient has shape {gradient.shape}; expected {K.shape}")
        return gradient if metric is None else metric.lower(gradient)

    def hessian(self, K: Array, V: Array) -> Array:
        """The Euclidean Hessian applied to V: from either of the problem's, or a difference of gradients."""
        if self._riemannian_hessian is not None:
            product = np.asarray(self._riemannian_hessian(K.copy(), V.copy()), dtype=float)
            if (metric := self._gains.metric(K)) is None:
                return product
            return metric.lower(product) + metric.connection_term(V, metric.vector(self.gradient(K)))
        try:
            return np.asarray(self._problem.euclidean_hessian(K.copy(), V.copy()), dtype=float)
        except NotImplementedError:
            pass
        if not V.any():
            return np.zeros_like(V)
        for h in DIFFERENCE * max(norm(K), 1e-2) / norm(V) * 0.1 ** np.arange(8):
            if self(K + h * V).value < math.inf and self(K - h * V).value < math.inf:
                return (self.gradient(K + h * V) - self.gradient(K - h * V)) / (2 * h)
        raise StabmanError(
            "the gain is too near the stability boundary for a Hessian by differences; "
            "give the Problem a euclidean_hessian, or use BFGS"
        )


def _if_given(problem: pymanopt.Problem, derivative: str, K: Array) -> Array | None:
    try:
        with np.errstate(all="ignore"):
            return np.array(getattr(problem, derivative)(K.copy()), dtype=float)
    except NotImplementedError as error:
        if lacks_derivative(error):
            return None
        with explaining("the cost"):
            raise


class _UserEvaluation(Evaluation):
    never_negative = False
    may_hide_kinks = True

    def __init__(self, cost: UserCost, K: Array, value: float) -> None:
        self._cost = cost
        self._K = K
        self.value = value

    @lazy
    def gradient(self) -> Array:
        return self._cost.gradient(self._K)

    def hessian(self, V: Array) -> Array:
        return self._cost.hessian(self._K, V)
