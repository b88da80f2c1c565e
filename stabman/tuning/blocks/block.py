"""What the search needs of a tunable block."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import ClassVar, NamedTuple, cast

import numpy as np

from ...checks import Array, MatrixLike, as_array, as_count
from ...errors import InputError
from ...geometry.structure import Structure
from ...linalg.frequency.level_set import System
from ...systems.algebra import tustin
from ...systems.matrices import Immutable
from ...systems.statespace import ControlSystem, StateSpace
from .parameters import Argument, Parameter, Tunable, Values, number_text

#: The imaginary step that differentiates a block's formula without cancellation.
STEP = 1e-150


class Draw(NamedTuple):
    """What a random start knows: a crossover frequency, and a gain that roughly inverts the plant there."""

    random: np.random.Generator
    frequency: float
    direction: Array
    #: The frequencies of the plant's lightly damped modes.
    resonances: Sequence[float]
    dt: float

    def rates(self, low: float, high: float, *shape: int) -> Array:
        """Random frequencies, between `low` and `high` decades from the crossover."""
        return self.frequency * 10 ** self.random.uniform(low, high, shape)


class Block(Immutable, ABC):
    """The base class of the tunable blocks.

    A block is immutable, and one object used twice is one set of parameters.

    See Also
    --------
    Custom, stabman.Parameter

    Examples
    --------
    >>> isinstance(stabman.blocks.PI(), stabman.blocks.Block)
    True
    """

    #: The numbers of outputs and of inputs.
    shape: tuple[int, int]
    arguments: tuple[Argument, ...]
    #: The arguments that the output is proportional to.
    gains: ClassVar[tuple[str, ...]] = ()
    #: Whether it is a formula in s, which a sampled diagram maps by Tustin's rule.
    continuous: ClassVar[bool] = True
    #: How many of the first states are exact integrators.
    integrators = 0

    @abstractmethod
    def matrix(self, values: Values) -> Array:
        """``[[D, C], [B, A]]``, by a formula that holds for complex values too."""

    @abstractmethod
    def drawn(self, draw: Draw) -> Values:
        """Random values that suit a crossover, up to a factor on `gains`."""

    @property
    def linear(self) -> bool:
        """Whether the matrix is an affine function of what is tuned."""
        return not any(each.positive for each in self.tuned)

    @property
    def tuned(self) -> list[Argument]:
        """The arguments that are not fixed."""
        return [each for each in self.arguments if isinstance(each.given, Parameter)]

    def slopes(self, values: Values, name: str) -> Array:
        """The derivatives of the matrix in each entry of an argument, stacked."""
        steps = 1j * STEP * np.eye(values[name].size).reshape(-1, *values[name].shape)
        return np.array([self.matrix(values | {name: values[name] + step}).imag for step in steps]) / STEP

    def named(self, values: Values) -> Values:
        """The values as a user sees them."""
        return values

    def unnamed(self, values: Mapping[str, MatrixLike]) -> Mapping[str, MatrixLike]:
        """The inverse of `named`."""
        return values

    def like(self, gain: Array) -> Values | None:
        """The values that come nearest to ``[[D, C], [B, A]]``, if the block can be any controller."""
        return None

    def system(self, values: Values, dt: float | bool) -> System:
        """The block in a diagram of this sample time."""
        m, p = self.shape
        K = self.matrix(values)
        own = K[m:, p:], K[m:, :p], K[:m, p:], K[:m, :p]
        return tustin(own, float(dt)) if dt and self.continuous else own

    def to_control(self, dt: float | bool = 0) -> ControlSystem:
        """A block with nothing left to tune, as a ``control.StateSpace``."""
        if self.tuned:
            raise InputError(
                f"{self!r} has {self.tuned[0].name} left to tune; take it from tune(...).controllers"
            )
        return StateSpace(
            *self.system({each.name: cast(Array, each.given) for each in self.arguments}, dt), dt=dt
        ).to_control()

    def __repr__(self) -> str:
        texts = {
            each.name: repr(each.given) if isinstance(each.given, Parameter) else number_text(each.given)
            for each in self.arguments
        }
        parts = [f"{name}={text}" for name, text in texts.items() if text != "Parameter()"]
        if self.shape != (1, 1):
            parts.append(f"shape={self.shape}")
        return f"{type(self).__name__}({', '.join(parts)})"

    def scaled(self, values: Values, factor: float) -> Values:
        """The values of the block times a factor."""
        return {name: factor * value if name in self.gains else value for name, value in values.items()}


def as_shape(shape: Sequence[int], *hints: Tunable | Structure) -> tuple[int, int]:
    """Check the keyword ``shape``. By default it is the shape of the first matrix among the hints."""
    if not isinstance(shape, Sequence) or len(shape) != 2:
        raise InputError(f"shape must be a pair (outputs, inputs), not {shape!r}")
    found = [
        hint.shape if isinstance(hint, Parameter | Structure) else as_array("an argument", hint).shape
        for hint in hints
        if hint is not None
    ]
    if tuple(shape) == (1, 1):
        outputs, inputs = next((each for each in found if len(each) == 2), shape)
    else:
        outputs, inputs = shape
    return as_count("a block's number of outputs", outputs, 1), as_count(
        "a block's number of inputs", inputs, 1
    )
