"""A user's own `pymanopt.Problem`, with whichever derivatives it has."""

import math

import numpy as np
import pymanopt

from ..caching import lazy
from ..checks import Array
from ..errors import InputError, StabmanError
from ..geometry.sets import GainSet
from ..linalg.dense import norm
from .problem import OUTSIDE, Evaluation

#: The relative step of a central difference of gradients.
DIFFERENCE = 1e-6


class UserCost:
    """The problem as a function from gains to evaluations. It is never asked outside the manifold."""

    def __init__(self, problem: pymanopt.Problem, gains: GainSet) -> None:
        self._problem, self._gains = problem, gains

    def __call__(self, K: Array) -> Evaluation:
        if not self._gains.admits(K):
            return OUTSIDE
        value = float(self._problem.cost(K.copy()))
        return _UserEvaluation(self, K, value) if math.isfinite(value) else OUTSIDE

    def gradient(self, K: Array) -> Array:
        """The partial derivatives, from the Euclidean gradient or else the Riemannian one."""
        try:
            gradient, metric = self._problem.euclidean_gradient(K.copy()), None
        except NotImplementedError:
            try:
                gradient, metric = self._problem.riemannian_gradient(K.copy()), self._gains.metric(K)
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
        """The Euclidean Hessian applied to V: the problem's, or else a difference of gradients."""
        try:
            return np.asarray(self._problem.euclidean_hessian(K.copy(), V.copy()), dtype=float)
        except NotImplementedError:
            pass
        if not V.any():
            return np.zeros_like(V)
        for h in DIFFERENCE * max(norm(K), 1e-2) / norm(V) * 0.1 ** np.arange(8):
            if self._gains.admits(K + h * V) and self._gains.admits(K - h * V):
                return (self.gradient(K + h * V) - self.gradient(K - h * V)) / (2 * h)
        raise StabmanError("the gain is too near the stability boundary for a Hessian by differences")


class _UserEvaluation(Evaluation):
    never_negative = False

    def __init__(self, cost: UserCost, K: Array, value: float) -> None:
        self._cost, self._K, self.value = cost, K, value

    @lazy
    def gradient(self) -> Array:
        return self._cost.gradient(self._K)

    def hessian(self, V: Array) -> Array:
        return self._cost.hessian(self._K, V)
