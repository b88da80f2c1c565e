"""Our costs as primitives of autograd, with their closed forms as the derivatives."""

import autograd.numpy as anp
import numpy as np
from autograd.extend import defjvp, defvjp, primitive
from autograd.tracer import isbox

from ..checks import Array
from ..errors import InputError
from .evaluation import Evaluation, require_finite


def traced(at: Evaluation, K: Array, *, smooth: bool) -> float:
    """The value at K, which autograd can differentiate if it is tracing K."""
    if not isbox(K):
        return at.value
    require_finite(at)
    return _value(anp.reshape(K, at.gradient.shape), at, smooth)


def not_smooth_error() -> InputError:
    """The error for a Hessian that does not exist."""
    return InputError("this cost is not twice differentiable; use BFGS or GradientSampling")


@primitive
def _value(K: Array, at: Evaluation, smooth: bool) -> float:
    return np.float64(at.value)


@primitive
def _gradient(K: Array, at: Evaluation, smooth: bool) -> Array:
    return at.gradient.copy()


@primitive
def _hessian(V: Array, K: Array, at: Evaluation, smooth: bool) -> Array:
    if not smooth:
        raise not_smooth_error()
    return at.hessian(V)


def _third(*arguments: object) -> Array:
    raise InputError(
        "our costs have closed forms for two derivatives; write one with solve_lyapunov for more"
    )


defvjp(_value, lambda value, *point: lambda g: g * _gradient(*point))
defjvp(_value, lambda V, value, *point: anp.sum(_gradient(*point) * V))
defvjp(_gradient, lambda gradient, *point: lambda V: _hessian(V, *point))
defjvp(_gradient, lambda V, gradient, *point: _hessian(V, *point))
defvjp(_hessian, lambda product, V, *point: lambda U: _hessian(U, *point), _third)
defjvp(_hessian, lambda U, product, V, *point: _hessian(U, *point), _third)
