"""What a diagram can hold besides blocks, and the chain of rational stages that stands for each."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple, Protocol, TypeAlias, cast

import numpy as np

from ...checks import Array, MatrixLike, as_array
from ...errors import InputError
from ...linalg.frequency.level_set import System
from ...systems.algebra import static
from ...systems.matrices import Immutable, dense
from ...systems.plant import Plant
from ...systems.statespace import StateSpace, SystemLike, as_state_space, standard_form
from ..blocks.block import Block


class Exact(Protocol):
    """The true response of a stage that is only approximated, at frequencies in the units of `Transfer`."""

    #: The delay that its phase shows at high frequencies, and how many unstable poles it has.
    lag: float
    unstable: int
    #: Frequencies that a grid must have to resolve it.
    marks: Array
    #: A subset of `marks` that is enough for a search.
    few_marks: Array
    #: The response without its noise, which a search takes in its place; None if it has none.
    smoothed: Callable[[Array], Array] | None
    #: The approximant's response, where a formula gives it faster than its matrices do.
    approximation: Callable[[Array], Array] | None

    def __call__(self, frequencies: Array) -> Array: ...


class Stage(NamedTuple):
    """A rational system. It may approximate an exact response, or be zero in place of a perturbation."""

    system: System
    exact: Exact | None = None
    perturbed: bool = False


class Element(Immutable, ABC):
    """A system that is not one state-space model."""

    #: The numbers of outputs and of inputs; None for a number, which takes any width.
    shape: tuple[int, int] | None
    #: The sample time; None if any will do.
    dt: float | bool | None

    @abstractmethod
    def stages(self, dt: float | bool, order: int) -> list[Stage]:
        """The chain from the input to the output, with Pade approximations of this order."""


#: A number, an array, a system, a `Plant` (from u to y), a block, or an element.
PartLike: TypeAlias = MatrixLike | SystemLike | Plant | Block | Element
Part: TypeAlias = float | StateSpace | Block | Element


def as_part(part: PartLike) -> Part:
    """The checked part. An array becomes a system without states."""
    if isinstance(part, Block | Element):
        return part
    if isinstance(part, Plant):
        part = StateSpace(part.A, part.B, part.C, part.D, dt=part.dt, E=part.E)
    if isinstance(part, type) and issubclass(part, Block):
        raise InputError(f"expected a block such as {part.__name__}(), not its class")
    if hasattr(part, "omega"):
        raise InputError(
            "wrap measured data in FrequencyResponse, which says how many unstable poles the system has"
        )
    if isinstance(part, StateSpace) or hasattr(part, "dt"):
        system = as_state_space(cast(SystemLike, part))
        plain = system.E is None and isinstance(system.A, np.ndarray)
        return system if plain else StateSpace(*standard_form(system, "a diagram"), dt=system.dt)
    array = as_array("a system", part)
    return StateSpace(*static(np.atleast_2d(array))) if array.ndim else array.item()


def shape_of(part: Part) -> tuple[int, int] | None:
    """The numbers of outputs and of inputs; None if it takes any width."""
    if isinstance(part, float):
        return None
    return part.D.shape if isinstance(part, StateSpace) else part.shape


def sample_time_of(part: Part) -> float | bool | None:
    """A part's sample time; None if any will do."""
    if isinstance(part, StateSpace):
        return part.dt if len(part.A) or part.dt else None
    return part.dt if isinstance(part, Element) else None


def matrices_of(part: float | StateSpace, width: int = 1) -> System:
    """The state-space matrices of a rational part.

    A number is a multiple of the identity of the size `width`.
    """
    if isinstance(part, float):
        return static(part * np.eye(width))
    return (part.A, dense(part.B), dense(part.C), part.D)


@contextmanager
def naming(owner: str) -> Iterator[None]:
    """A context that adds the owner's name to any `InputError` raised inside it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{owner}: {error}") from None
