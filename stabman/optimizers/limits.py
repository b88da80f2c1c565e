"""What a gain must meet besides stability: bounds on its entries, and limits on other costs."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import TypeAlias

import autograd.numpy as anp
import daqp
import numpy as np
import pymanopt
from autograd.tracer import getval

from ..caching import lazy
from ..checks import Array, MatrixLike, as_array, as_matrix
from ..costs.evaluation import Evaluation
from ..costs.user import custom_problem
from ..errors import InputError
from ..geometry.gains import Gains
from ..geometry.sets import GainSet
from ..geometry.structure import Structure, lies_on, space_of
from ..linalg.dense import norm
from .objective import Objective

#: A limit is met up to this share of it.
SLACK = 1e-6
#: An optimizer aims this share inside a limit, so that rounding seldom leaves it outside.
INSET = 1e-9

#: ``(low, high)``: each a number, an array like the gain, or None.
BoundsLike: TypeAlias = tuple[MatrixLike | None, MatrixLike | None]
#: Pairs of a cost and its limit. The cost is a problem, or a function of the gain in ``autograd.numpy``.
Constraints: TypeAlias = Sequence[tuple[pymanopt.Problem | Callable[[Array], float], float]]


@dataclass(frozen=True, eq=False)
class Limit:
    """A cost that must stay at or under a level."""

    name: str
    evaluate: Callable[[Array], Evaluation]
    level: float
    #: The gains at which the cost is finite, if it has a plant of its own.
    gains: GainSet | None = None
    slack: float = SLACK

    @lazy
    def unit(self) -> float:
        """What an excess is measured in."""
        return abs(self.level) or 1.0

    @lazy
    def aim(self) -> float:
        """The level that an optimizer steers to."""
        return self.level - INSET * self.unit

    def excess(self, value: float) -> float:
        """By what share a value breaks the limit; 0 if it meets it."""
        if value <= self.level + self.slack * abs(self.level):
            return 0.0
        return (value - self.level) / self.unit


class Box:
    """Bounds on the entries of a structure's gains."""

    def __init__(self, structure: Structure, low: Array, high: Array) -> None:
        self.structure = structure
        self.low = low
        self.high = high
        self._space = space_of(structure)
        #: The flat indices of the entries that can change and have a bound.
        self.entries = self._space.entries[np.isfinite([low, high]).any(axis=0).flat[self._space.entries]]

    def contains(self, K: Array) -> bool:
        """Whether K meets the bounds exactly."""
        return bool(((self.low <= K) & (self.high >= K)).all())

    def clip(self, K: Array) -> Array:
        """K with each entry moved inside."""
        return np.minimum(np.maximum(K, self.low), self.high)

    def room(self, K: Array) -> tuple[Array, Array]:
        """How far each of `entries` may move down and up."""
        return (self.low - K).flat[self.entries], (self.high - K).flat[self.entries]

    @lazy
    def rows(self) -> Array:
        """The matrix from a step's coordinates to the changes of `entries`."""
        return self._space.basis().reshape(self._space.dimension, -1)[:, self.entries].T

    def nearest(self, K: Array) -> Array:
        """The nearest gain of the structure within the bounds."""
        clipped = self.clip(K)
        if lies_on(self.structure, clipped):
            return clipped
        down, up = self.room(K)
        size = self._space.dimension
        step, _, flag, _ = daqp.solve(
            np.eye(size),
            np.zeros(size),
            np.ascontiguousarray(self.rows),
            up,
            down,
            primal_tol=1e-13 * norm(clipped),
        )
        if flag < 0:
            raise InputError("no gain of the structure lies within the bounds")
        return self.clip(K + self._space.matrix(step))


@dataclass(frozen=True, eq=False)
class Limits:
    """All of them. It is false if there are none."""

    box: Box | None = None
    costs: tuple[Limit, ...] = ()

    def __bool__(self) -> bool:
        return self.box is not None or bool(self.costs)

    def violation(self, K: Array) -> float:
        """The largest share by which K breaks any; 0 if it meets them all."""
        shares = [limit.excess(limit.evaluate(K).value) for limit in self.costs]
        if self.box is not None and not self.box.contains(K):
            inside = self.box.clip(K)
            shares.append(norm(K - inside) / (norm(inside) or 1.0))
        return max(shares, default=0.0)


def as_box(bounds: BoundsLike | None, structure: Structure) -> Box | None:
    """Checked bounds; None if nothing is bounded."""
    if bounds is None:
        return None
    if not isinstance(bounds, Sequence | np.ndarray) or not np.iterable(bounds) or len(bounds) != 2:
        raise InputError("bounds must be a pair (low, high), each a number, an array like the gain, or None")
    sides = []
    for name, side, default in zip(("low", "high"), bounds, (-math.inf, math.inf), strict=True):
        values = as_array(f"the {name} bound", default if side is None else side, finite=False)
        if np.isnan(values).any() or (values == -default).any():
            raise InputError(f"the {name} bound contains NaN or {-default}; write {default} for no bound")
        full = np.full(structure.shape, values) if not values.ndim else values
        sides.append(as_matrix(f"the {name} bound", full, *structure.shape, finite=False))
    low, high = sides
    offset = structure.offset
    for i, j in np.argwhere(low > high)[:1]:
        raise InputError(
            f"the bounds are crossed: at entry ({i}, {j}) low is {low[i, j]:g} and high is {high[i, j]:g}"
        )
    excluded = (offset < low) | (offset > high)
    excluded.flat[space_of(structure).entries] = False
    for i, j in np.argwhere(excluded)[:1]:
        raise InputError(
            f"the structure fixes entry ({i}, {j}) at {offset[i, j]:g}, outside its bounds ({low[i, j]:g}, "
            f"{high[i, j]:g}); give bounds as arrays that allow it"
        )
    box = Box(structure, low, high)
    box.nearest(offset)
    return box if len(box.entries) else None


def as_constraints(constraints: Constraints | None, structure: Structure) -> tuple[Limit, ...]:
    """The limits of a user's pairs."""
    pairs = [] if constraints is None else constraints
    if not isinstance(pairs, Sequence) or not all(
        isinstance(pair, Sequence) and len(pair) == 2 for pair in pairs
    ):
        raise InputError("constraints must be a list of pairs, as in constraints=[(cost, limit)]")
    limits: list[Limit] = []
    for k, (cost, level) in enumerate(pairs):
        name = f"constraints[{k}]"
        if not isinstance(level, Real) or not -math.inf < float(level) <= math.inf:
            raise InputError(f"the limit of {name} must be a number, not {level!r}")
        if not isinstance(cost, pymanopt.Problem):
            if not callable(cost):
                raise InputError(
                    f"the cost of {name} must be a problem or a function of the gain, not "
                    f"{type(cost).__name__}"
                )
            cost = custom_problem(Gains(GainSet(structure)), partial(_one_number, name, cost))
        view = Objective(cost)
        if view.space.shape != structure.shape:
            raise InputError(
                f"{name} is a cost of gains of shape {view.space.shape}; expected {structure.shape}"
            )
        if level < math.inf:
            limits.append(Limit(name, view.evaluate, float(level), view.gains))
    return tuple(limits)


def _one_number(name: str, function: Callable[[Array], float], K: Array) -> float:
    value = function(K)
    if anp.size(getval(value)) != 1:
        raise InputError(
            f"{name} returned shape {anp.shape(getval(value))}; expected one number, so give each its own "
            "pair"
        )
    return anp.sum(value)
