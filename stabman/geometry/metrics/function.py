"""A metric that the user writes as a function in ``autograd.numpy``."""

from collections.abc import Callable
from typing import TypeAlias

import autograd
import autograd.numpy as anp
import numpy as np
from scipy.linalg import lapack

from ...checks import Array
from ...errors import InputError
from ...linalg.dense import sym
from ..subspace import Form, Subspace
from .base import Metric

#: ``metric(K, U, V)``: the inner product of U and V at the gain K.
MetricFunction: TypeAlias = Callable[[Array, Array, Array], float]


class FunctionMetric(Metric):
    """A user's metric.

    All its derivatives are taken in reverse mode, for which autograd has the most rules.
    """

    def __init__(self, space: Subspace, K: Array, function: MetricFunction) -> None:
        super().__init__(space)
        self._K = K
        self._function = function
        self._check()

    def lower(self, V: Array) -> Array:
        return self._form(self._function)(V)

    def derivative(self, U: Array) -> Form:
        return self._form(_along(self._function, U))

    def second_derivative(self, U: Array) -> Form:
        return self._form(_along(_along(self._function, U), U))

    def product_gradient(self, U: Array, V: Array) -> Array:
        return _gradient(lambda K: self._function(K, U, V), self._K)

    def _form(self, function: MetricFunction) -> Form:
        def form(V: Array) -> Array:
            if V.ndim > 2:
                return np.array(list(map(form, V))).reshape(V.shape)
            return _gradient(lambda X: function(self._K, X, V), V)

        return form

    def _check(self) -> None:
        where = f"at the gain {np.round(self._K, 6).tolist()}"
        generic = np.cos(np.arange(1.0, self.space.dimension + 1))
        V = self.space.matrix(generic)
        value = self._function(self._K, V, -2 * V)
        if np.ndim(value) or not np.isfinite(value):
            raise InputError(
                f"metric(K, U, V) must give one finite number, and gives {value} {where}; "
                "return a scalar such as np.sum(U * V)"
            )
        try:
            gram = self.space.matrix_of(self.lower)
        except (TypeError, NotImplementedError) as error:
            raise InputError(
                f"autograd cannot differentiate the metric; write it in autograd.numpy ({error})"
            ) from error
        sizes = np.sqrt(np.outer(abs(gram.diagonal()), abs(gram.diagonal())))
        if (abs(gram - gram.T) > 1e-7 * sizes).any():
            raise InputError(f"the metric is not symmetric in U and V {where}; average it over both orders")
        if abs(value + 2 * generic @ gram @ generic) > 1e-7 * sizes.sum():
            raise InputError(
                f"the metric is not linear in each of U and V {where}; "
                "write it like np.trace(U @ Y @ V.T), where only Y depends on K"
            )
        if len(gram) and lapack.dpotrf(gram)[1]:
            raise InputError(f"the metric is not positive definite {where}; add a multiple of np.sum(U * V)")
        self.gram = sym(gram) / 2


def _gradient(function: Callable[[Array], float], X: Array) -> Array:
    """The gradient of a function at X.

    A zero multiple of X is added, so autograd does not warn of a constant.
    """
    return autograd.grad(lambda X: function(X) + 0 * anp.sum(X))(X)


def _along(function: MetricFunction, U: Array) -> MetricFunction:
    return lambda K, X, V: anp.sum(_gradient(lambda K: function(K, X, V), K) * U)
