"""Elements that stand for a set of systems."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping

import numpy as np

from ...checks import MatrixLike, as_array
from ...errors import InputError
from ...linalg.domain import domain_of
from ...linalg.spectrum import eigenvalues_of
from ...systems.algebra import side_by_side, static, tustin
from ...systems.statespace import StateSpace, SystemLike
from ..blocks.block import Block, as_shape
from .parts import Element, PartLike, Stage, as_part, matrices_of, naming, sample_time_of, shape_of


class Uncertain(Element):
    """The systems ``function(**values)``, for real values in their ranges.

    One name in two elements is one parameter. A goal's value is the worst that a search of the set finds,
    inside the ranges too. That is no proof.

    Parameters
    ----------
    function : callable
        A function of the parameters that returns a number, an array, a system, or an element such as
        `delayed`.
    **ranges : (low, high)
        The range of each parameter, by its name.

    See Also
    --------
    UncertainDynamics, tune

    Examples
    --------
    >>> stabman.Uncertain(lambda a: stabman.StateSpace(-a, 1, 1), a=(1, 2))
    Uncertain(a=(1.0, 2.0))
    """

    function: Callable[..., PartLike]
    ranges: dict[str, tuple[float, float]]

    def __init__(self, function: Callable[..., PartLike], /, **ranges: tuple[float, float]) -> None:
        if not callable(function) or not ranges:
            raise InputError(
                "Uncertain takes a function and the range of each argument, as in Uncertain(lambda k: k * "
                "G, k=(1, 2))"
            )
        checked = {name: as_array(f"Uncertain: the range of {name}", ends) for name, ends in ranges.items()}
        for name, ends in checked.items():
            if ends.shape != (2,) or ends[0] > ends[1]:
                raise InputError(
                    f"Uncertain: the range of {name} is {ranges[name]!r}, which is crossed or no pair; "
                    f"expected (low, high)"
                )
        try:
            inspect.signature(function).bind(**ranges)
        except TypeError as error:
            raise InputError(
                f"Uncertain: the ranges of {', '.join(ranges)} do not fit the function: {error}; "
                "name one range for each of its arguments"
            ) from None
        vars(self).update(
            function=function, ranges={name: tuple(ends.tolist()) for name, ends in checked.items()}
        )
        middle = self.at({name: float(ends.mean()) for name, ends in checked.items()})
        vars(self).update(shape=shape_of(middle), dt=sample_time_of(middle))

    def at(self, values: Mapping[str, float]) -> float | StateSpace | Element:
        """The system at these values."""
        own = {name: values[name] for name in self.ranges}
        with naming(f"Uncertain at {own}"):
            part = as_part(self.function(**own))
            if isinstance(part, Block | Uncertain):
                raise InputError(f"the function must return a system, not {part!r}")
            shape = shape_of(part)
            if vars(self).get("shape", shape) not in (
                shape,
                (1, 1) if shape is None else shape,
            ):
                raise InputError(
                    f"the system has shape {shape} here, and {self.shape} in the middle of the ranges; "
                    "return the same shape for all values"
                )
        return part

    def stages(self, dt: float | bool, order: int) -> list[Stage]:
        raise InputError(
            "an Uncertain element cannot lie inside another; give all the ranges to one Uncertain"
        )

    def __repr__(self) -> str:
        return f"Uncertain({', '.join(f'{name}={ends}' for name, ends in self.ranges.items())})"


class UncertainDynamics(Element):
    """Unmodelled dynamics: a weight times any stable system with an H-infinity norm of 1 or less.

    Each use in a diagram is a system of its own. ``G (1 + UncertainDynamics(W))`` is written
    ``v=(UncertainDynamics(W), "u"), y=(G, "u + v")``.

    Parameters
    ----------
    weight : number or stable system
        The weight. It has one input and output, or as many inputs as the unknown system has outputs.
    shape : (int, int)
        The unknown system's numbers of outputs and of inputs.

    See Also
    --------
    Uncertain, tune

    Examples
    --------
    >>> lag = stabman.StateSpace(-1, 1, 1)
    >>> loop = stabman.Diagram(v=(stabman.UncertainDynamics(0.5), "u"), y=(lag, "u + v"), u=(1, "r - y"))
    >>> stabman.tune(loop, stabman.goals.Sensitivity("y", 2)).stable
    True
    """

    weight: float | StateSpace
    _unknown: tuple[int, int]

    def __init__(self, weight: MatrixLike | SystemLike, shape: tuple[int, int] = (1, 1)) -> None:
        with naming("UncertainDynamics"):
            part = as_part(weight)
            if isinstance(part, Block | Element):
                raise InputError(f"the weight must be a number or a system, not {part!r}")
            A, _, _, D = matrices_of(part)
            outputs, inputs = as_shape(shape)
            if D.size > 1 and D.shape[1] != outputs:
                raise InputError(
                    f"the weight has {D.shape[1]} inputs, and shape={shape} gives it {outputs}; "
                    "make the two equal"
                )
            if len(A) and not domain_of(sample_time_of(part) or 0).is_stable(eigenvalues_of(A), 0.0):
                raise InputError(
                    "the weight must be stable; only its magnitude matters, so mirror its unstable poles"
                )
        vars(self).update(
            weight=part,
            _unknown=(outputs, inputs),
            shape=(len(D) if D.size > 1 else outputs, inputs),
            dt=sample_time_of(part) or None,
        )

    def stages(self, dt: float | bool, order: int) -> list[Stage]:
        weight = matrices_of(self.weight)
        weight = tustin(weight, float(dt)) if dt and not self.dt else weight
        copies = self._unknown[0] if weight[3].size == 1 else 1
        return [
            Stage(static(np.zeros(self._unknown)), perturbed=True),
            Stage(side_by_side(*[weight] * copies)),
        ]

    def __repr__(self) -> str:
        return f"UncertainDynamics({self.weight!r}, shape={self._unknown})"
