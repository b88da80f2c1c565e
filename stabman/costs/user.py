"""A user's own `pymanopt.Problem`, with whichever derivatives it has."""

import math
from collections.abc import Callable

import numpy as np
import pymanopt
from autograd.tracer import isbox
from pymanopt.manifolds.manifold import Manifold

from ..caching import lazy
from ..checks import Array
from ..errors import InputError, NotStabilizingError, StabmanError
from ..geometry.sets import GainSet
from ..linalg.dense import norm
from .evaluation import OUTSIDE, Evaluation

#: The relative step of a central difference of gradients.
DIFFERENCE = 1e-6


def custom_problem(manifold: Manifold, function: Callable[..., float]) -> pymanopt.Problem:
    """The problem of a cost in ``autograd.numpy``, on any manifold of pymanopt's or ours.

    The cost is inf wherever a `solve_lyapunov` inside it meets an unstable matrix, so optimizers step back
    from there. It may call the `cost` of our own problems. On a `Product` it gets one argument for each
    factor.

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

    @pymanopt.function.autograd(manifold)
    def cost(*parts: Array) -> float:
        try:
            return function(*parts)
        except NotStabilizingError:
            if any(map(isbox, parts)):  # there is no derivative to give
                raise
            return math.inf

    return pymanopt.Problem(manifold, cost)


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
            value = float(self._problem.cost(K.copy()))
        except NotStabilizingError:  # of a Lyapunov equation inside it
            return OUTSIDE
        return _UserEvaluation(self, K, value) if math.isfinite(value) else OUTSIDE

    def gradient(self, K: Array) -> Array:
        """The partial derivatives, from the Euclidean gradient or else the Riemannian one."""
        try:
            gradient = self._problem.euclidean_gradient(K.copy())
            metric = None
        except NotImplementedError:
            try:
                gradient = self._problem.riemannian_gradient(K.copy())
                metric = self._gains.metric(K)
            except NotImplementedError:
                raise InputError(
                    "this optimizer needs a gradient: "
                    "give the Problem a euclidean_gradient, write the cost with "
                    "pymanopt.function.autograd, or use ZerothOrder"
                ) from None
        gradient = np.array(gradient, dtype=float)
        if gradient.shape != K.shape:
            raise InputError(f"the problem's gradient has shape {gradient.shape}; expected {K.shape}")
        if not np.isfinite(gradient).all():
            raise InputError("the problem's gradient contains NaN or inf at a point where its cost is finite")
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
        raise StabmanError("the gain is too near the stability boundary for a Hessian by differences")


class _UserEvaluation(Evaluation):
    never_negative = False

    def __init__(self, cost: UserCost, K: Array, value: float) -> None:
        self._cost = cost
        self._K = K
        self.value = value

    @lazy
    def gradient(self) -> Array:
        return self._cost.gradient(self._K)

    def hessian(self, V: Array) -> Array:
        return self._cost.hessian(self._K, V)
