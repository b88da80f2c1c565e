"""An `Operation` as a function of JAX, with a derivative in reverse mode. It runs inside `jit` and `vmap`."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from ...checks import Array
from .operation import Operation, TensorLike, in_double


def applied_in_jax(operation: Operation, inputs: Sequence[TensorLike], is_single: bool) -> Sequence[Array]:
    """The outputs, in double precision only if JAX has that enabled."""
    precision = jax.dtypes.canonicalize_dtype(np.float32 if is_single else np.float64)
    arrays = [jnp.asarray(X) for X in inputs]
    arrays = [X if jnp.issubdtype(X.dtype, jnp.inexact) else X.astype(precision) for X in arrays]
    count = len(arrays)
    of_inputs = [jax.ShapeDtypeStruct(X.shape, X.dtype) for X in arrays]
    of_outputs = [
        jax.ShapeDtypeStruct(shape, precision) for shape in operation.shapes([X.shape for X in arrays])
    ]

    def backward(flat: Sequence[Array]) -> list[Array]:
        return operation.backward(flat[:count], flat[count : -len(of_outputs)], flat[-len(of_outputs) :])

    def with_residuals(*arrays: jax.Array) -> tuple[tuple[jax.Array, ...], tuple[jax.Array, ...]]:
        outputs = _on_host(operation.forward, of_outputs, arrays)
        return outputs, (*arrays, *outputs)

    function = jax.custom_vjp(lambda *arrays: with_residuals(*arrays)[0])
    function.defvjp(
        with_residuals, lambda kept, cotangents: _on_host(backward, of_inputs, (*kept, *cotangents))
    )
    return function(*arrays)


def _on_host(
    function: Callable[[Sequence[Array]], list[Array]],
    results: Sequence[jax.ShapeDtypeStruct],
    arrays: Sequence[jax.Array],
) -> tuple[jax.Array, ...]:
    """Call a NumPy function.

    Outside `jit` and `vmap` it is called directly, so its errors keep their type.
    """

    def call(*values: jax.Array) -> list[Array]:
        return [
            np.asarray(X, like.dtype) for X, like in zip(function(in_double(values)), results, strict=True)
        ]

    if any(isinstance(X, jax.core.Tracer) for X in arrays):
        return tuple(jax.pure_callback(call, list(results), *arrays, vmap_method="sequential"))
    return tuple(map(jnp.asarray, call(*arrays)))
