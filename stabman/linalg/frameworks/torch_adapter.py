"""An `Operation` as a function of PyTorch, with a derivative in reverse mode."""

from collections.abc import Sequence

import torch

from ...checks import Array
from .operation import Operation, TensorLike, in_double


def applied_in_torch(operation: Operation, inputs: Sequence[TensorLike], is_single: bool) -> Sequence[Array]:
    """The outputs, on the device of the first tensor. The work is done on the host."""
    device = next(X.device for X in inputs if isinstance(X, torch.Tensor))
    like = torch.empty(0, dtype=torch.float32 if is_single else torch.float64, device=device)
    return _Function.apply(operation, like, *map(torch.as_tensor, inputs))


def _on_host(tensors: Sequence[torch.Tensor]) -> list[Array]:
    # NumPy lacks some of the short formats.
    return in_double([(X.double() if X.is_floating_point() else X).numpy(force=True) for X in tensors])


class _Function(torch.autograd.Function):
    @staticmethod
    def forward(
        context: torch.autograd.function.FunctionCtx,
        operation: Operation,
        like: torch.Tensor,
        *inputs: torch.Tensor,
    ) -> tuple[torch.Tensor, ...]:
        arrays = [X.copy() for X in _on_host(inputs)]
        outputs = operation.forward(arrays)
        context.kept = operation, arrays, outputs, [X.new_empty(0) for X in inputs]
        return tuple(like.new_tensor(X) for X in outputs)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(
        context: torch.autograd.function.FunctionCtx, *cotangents: torch.Tensor
    ) -> tuple[torch.Tensor | None, ...]:
        operation, inputs, outputs, likes = context.kept
        slopes = operation.backward(inputs, outputs, _on_host(cotangents))
        needed = context.needs_input_grad[2:]
        tensors = (
            like.new_tensor(X) if wanted else None
            for X, like, wanted in zip(slopes, likes, needed, strict=True)
        )
        return None, None, *tensors
