"""What a block is made of: fixed numbers, and parameters to tune."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ...checks import Array, MatrixLike, as_array, frozen
from ...errors import InputError
from ...geometry.realizations import generic_gain
from ...geometry.structure import Structure, gain_on
from ...optimizers.box import BoundsLike, as_pair
from ...systems.matrices import Immutable

#: A block's numbers, by name.
Values: TypeAlias = dict[str, Array]


class Parameter(Immutable):
    """A value to tune. One `Parameter` used twice is one value.

    Parameters
    ----------
    initial : float or array_like, optional
        The start. If all the parameters of a diagram have one, it is the only start by default.
    bounds : (low, high)
        Each a number, an array, or None. They are met exactly.

    See Also
    --------
    tune

    Examples
    --------
    >>> stabman.blocks.PID(kd=stabman.Parameter(bounds=(0, 3.82)), Tf=0.01)
    PID(kd=Parameter(bounds=(0, 3.82)), Tf=0.01)
    """

    initial: Array | None
    bounds: tuple[Array, Array]

    def __init__(self, initial: MatrixLike | None = None, *, bounds: BoundsLike = (None, None)) -> None:
        bounds = as_pair(bounds, ())
        if not isinstance(bounds, Sequence | np.ndarray) or len(bounds) != 2:
            raise InputError(f"a Parameter's bounds must be a pair (low, high), not {bounds!r}")
        low, high = (
            frozen(as_array("a Parameter's bound", default if side is None else side, finite=False).copy())
            for side, default in zip(bounds, (-math.inf, math.inf), strict=True)
        )
        if initial is None:
            start = None
        else:
            start = frozen(as_array("a Parameter's initial value", initial).copy())
        if len({X.size for X in (low, high, start) if X is not None and X.ndim}) > 1:
            raise InputError("a Parameter's initial value and bounds must be numbers, or arrays of one shape")
        if not ((low.ravel() <= high.ravel()).all() and (low < math.inf).all() and (high > -math.inf).all()):
            raise InputError(
                f"a Parameter's bounds are crossed, or NaN: low is {low} and high is {high}; "
                "give them as (low, high)"
            )
        if start is not None and ((start.ravel() < low.ravel()) | (start.ravel() > high.ravel())).any():
            raise InputError(
                f"a Parameter's initial value {start} lies outside its bounds ({low}, {high}); "
                "move it inside, or widen them"
            )
        vars(self).update(initial=start, bounds=(low, high))

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the initial value or the bounds; () if the parameter has no arrays."""
        return max((X.shape for X in (self.initial, *self.bounds) if X is not None), key=len)

    def __repr__(self) -> str:
        parts = [] if self.initial is None else [number_text(self.initial)]
        if any(np.isfinite(side).any() for side in self.bounds):
            parts.append(f"bounds=({', '.join(map(number_text, self.bounds))})")
        return f"Parameter({', '.join(parts)})"


#: None or a `Parameter` is tuned, and a number or an array is fixed.
Tunable: TypeAlias = Parameter | MatrixLike | None


def number_text(value: Array) -> str:
    """A number, or an array on one line."""
    if value.size == 1:
        return f"{value.item():.6g}"
    return f"[{', '.join(map(number_text, value))}]"


def shaped(name: str, value: MatrixLike, shape: tuple[int, ...]) -> Array:
    """A user's number or array in a shape."""
    array = as_array(name, value, finite=False)
    if array.size != 1 and array.squeeze().shape != np.empty(shape).squeeze().shape:
        raise InputError(f"{name} has shape {array.shape}; expected {shape or 'a number'}")
    return np.full(shape, array.item()) if array.size == 1 else array.reshape(shape).copy()


@dataclass(frozen=True, eq=False)
class Argument:
    """A named number or array of a block, fixed or tuned."""

    name: str
    shape: tuple[int, ...]
    given: Parameter | Array
    #: Whether it is a time, a frequency or the like, which is tuned in its logarithm.
    positive: bool = False
    #: What is free in it, taken as a matrix.
    structure: Structure | None = None

    @property
    def pattern(self) -> Array:
        """The entries that need not be zero."""
        if not isinstance(self.given, Parameter):
            return self.given != 0
        if self.structure is None:
            return np.ones(self.shape, bool)
        return generic_gain(self.structure).reshape(self.shape) != 0


def argument(
    name: str,
    value: Tunable,
    shape: tuple[int, ...] = (),
    *,
    positive: bool = False,
    structure: Structure | None = None,
) -> Argument:
    """The checked argument. A positive one may be negative only if its value or its bounds say so."""
    if value is not None and not isinstance(value, Parameter):
        given = as_array(name, value)
        fixed = shaped(name, given, shape)
        if structure is not None:
            if not given.ndim:
                fixed = structure.project(np.atleast_2d(fixed))
            else:
                fixed = gain_on(structure, name, fixed)
        if positive and not fixed.all():
            raise InputError(f"{name} must not be zero, as the block divides by it; give a positive value")
        return Argument(name, shape, frozen(fixed.reshape(shape)))
    parameter = value or Parameter()
    low, high, start = (
        shaped(name, X, shape)
        for X in (*parameter.bounds, 1 if parameter.initial is None else parameter.initial)
    )
    if positive and not start.all():
        raise InputError(
            f"{name} must not start at zero, as the block divides by it; give a positive initial value"
        )
    signed = (start < 0).any() or (high <= 0).any() or (np.isfinite(low) & (low < 0)).any()
    return Argument(name, shape, parameter, positive and not signed, structure)
