"""A function of arrays with its reverse-mode derivative, both in NumPy and in double precision."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Protocol, TypeAlias

import numpy as np

from ...checks import Array, MatrixLike
from ...errors import InputError

Shape: TypeAlias = tuple[int, ...]


class Tensor(Protocol):
    """An array of autograd, JAX or PyTorch."""

    @property
    def shape(self) -> Shape: ...


#: An array of any of the four kinds, or what NumPy makes one of.
TensorLike: TypeAlias = MatrixLike | Tensor


class Operation(ABC):
    """A differentiable function of matrices, vectors or numbers. An input with three axes is a batch."""

    @abstractmethod
    def shapes(self, inputs: Sequence[Shape]) -> list[Shape]:
        """The shape of each output, given the shape of each input."""

    @abstractmethod
    def forward(self, inputs: Sequence[Array]) -> list[Array]:
        """Compute the outputs from the inputs."""

    @abstractmethod
    def backward(
        self, inputs: Sequence[Array], outputs: Sequence[Array], cotangents: Sequence[Array]
    ) -> list[Array]:
        """The cotangent of each input, in its shape.

        The outputs may have been rounded to single precision.
        """


class Batched(Operation):
    """An operation on each member of a batch. An input without the batch's axis serves all members."""

    def __init__(self, single: Operation) -> None:
        self._single = single

    def shapes(self, inputs: Sequence[Shape]) -> list[Shape]:
        outputs = self._single.shapes([shape[-2:] for shape in inputs])
        return [(_batch_size(inputs), *shape) for shape in outputs]

    def forward(self, inputs: Sequence[Array]) -> list[Array]:
        results = [self._single.forward(own) for own in _members(inputs)]
        return [np.stack(output) for output in zip(*results, strict=True)]

    def backward(
        self, inputs: Sequence[Array], outputs: Sequence[Array], cotangents: Sequence[Array]
    ) -> list[Array]:
        results = [
            self._single.backward(own, [X[k] for X in outputs], [X[k] for X in cotangents])
            for k, own in enumerate(_members(inputs))
        ]
        stacks = map(np.stack, zip(*results, strict=True))
        return [stack if X.ndim == 3 else stack.sum(axis=0) for X, stack in zip(inputs, stacks, strict=True)]


def _batch_size(shapes: Sequence[Shape]) -> int:
    sizes = {shape[0] for shape in shapes if len(shape) == 3}
    if len(sizes) > 1 or 0 in sizes:
        raise InputError(f"the batches have the sizes {sorted(sizes)}; expected one size, of at least 1")
    return sizes.pop()


def _members(inputs: Sequence[Array]) -> list[list[Array]]:
    count = _batch_size([X.shape for X in inputs])
    return [[X[k] if X.ndim == 3 else X for X in inputs] for k in range(count)]


def for_shapes(operation: Operation, inputs: Sequence[Shape]) -> Operation:
    """The operation itself, or its batched form if any input has three axes."""
    return Batched(operation) if any(len(shape) == 3 for shape in inputs) else operation


def in_double(arrays: Sequence[TensorLike]) -> list[Array]:
    """NumPy arrays in double precision, of real arrays that hold their values."""
    if any(np.iscomplexobj(np.asarray(X)) for X in arrays):
        raise InputError("an argument has complex entries; expected real ones")
    return [np.asarray(X, float) for X in arrays]
