"""The choice of a framework by the kind of the arguments. None is imported unless its arrays are given."""

from collections.abc import Callable, Sequence

import numpy as np
from autograd.extend import defvjp_argnums, primitive
from autograd.tracer import isbox

from ...checks import Array, as_array
from ...errors import InputError
from .operation import Operation, TensorLike, for_shapes, in_double

#: The framework of an array, by the top package of its type.
PACKAGES = {"autograd": "autograd", "jax": "jax", "jaxlib": "jax", "torch": "torch"}


def framework_of(*arguments: object) -> str | None:
    """The one framework that any of the arguments belongs to; None for NumPy's arrays and plain numbers."""
    bases = (base for each in arguments for base in type(each).__mro__)
    found = {PACKAGES.get(base.__module__.partition(".")[0], "") for base in bases} - {""}
    if len(found) > 1:
        raise InputError(
            f"the arguments are arrays of {' and '.join(sorted(found))}; give those of one framework"
        )
    return found.pop() if found else None


def applied(operation: Operation, arguments: dict[str, TensorLike]) -> Sequence[Array]:
    """The outputs for some named arguments, as arrays of their framework and in their precision."""
    framework = framework_of(*arguments.values())
    # Only the arrays of the framework in use tell the precision.
    typed = [X for X in arguments.values() if framework_of(X) == framework and hasattr(X, "dtype")]
    floats = [name for X in typed if "float" in (name := str(X.dtype))]
    is_single = bool(floats) and not any("64" in name for name in floats)
    inputs = [X if framework_of(X) else as_array(name, X) for name, X in arguments.items()]
    operation = for_shapes(operation, [tuple(X.shape) for X in inputs])  # type: ignore[union-attr]
    if framework == "jax":
        from .jax_adapter import applied_in_jax

        return applied_in_jax(operation, inputs, is_single)
    if framework == "torch":
        from .torch_adapter import applied_in_torch

        return applied_in_torch(operation, inputs, is_single)
    return _in_autograd(operation, np.float32 if is_single else np.float64, *inputs)


@primitive
def _in_autograd(operation: Operation, precision: type, *inputs: Array) -> tuple[Array, ...]:
    return tuple(np.asarray(X, precision)[()] for X in operation.forward(in_double(inputs)))


def _pull_back(
    numbers: Sequence[int],
    outputs: Sequence[Array],
    arguments: tuple[Operation, type, *tuple[Array, ...]],
    keywords: object,
) -> Callable[[Sequence[Array]], tuple[Array, ...]]:
    operation, _, *inputs = arguments

    def pull_back(cotangents: Sequence[Array]) -> tuple[Array, ...]:
        if any(map(isbox, (outputs, cotangents, *inputs, *cotangents))):
            raise InputError(
                "this function has first derivatives in reverse mode only; "
                "use grad or backward, and take second derivatives by differences"
            )
        slopes = operation.backward(in_double(inputs), in_double(outputs), in_double(cotangents))
        # The first two arguments are no arrays.
        return tuple(slopes[k - 2].astype(np.result_type(inputs[k - 2]))[()] for k in numbers)

    return pull_back


defvjp_argnums(_in_autograd, _pull_back)
