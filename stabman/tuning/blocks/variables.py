"""The parameters of all blocks as one row, and the chart from that row to one block-diagonal gain."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeAlias, cast

import numpy as np

from ...caching import lazy
from ...checks import MAX_ENTRIES, Array, MatrixLike, as_array
from ...errors import InputError
from ...geometry.chart import Chart
from ...geometry.structure import Structure, space_of
from ..diagram.sums import nearest
from .block import Block
from .parameters import Argument, Parameter, Values, shaped

#: A logarithm is held within this, so that no matrix overflows.
LARGEST_LOG = 150
#: `Chart.stiffness` of a logarithm. Without it, a parameter with little effect would leap to 0 or infinity.
STIFFNESS = 0.02
#: Values to start from: for each signal that a block defines, some of its parameters by name.
Start: TypeAlias = Mapping[str, Mapping[str, MatrixLike]]


class Slot(NamedTuple):
    """One use of a block in a diagram, and its rows and columns of the gain."""

    block: Block
    use: int
    rows: slice
    columns: slice

    @property
    def order(self) -> int:
        """The number of states."""
        return self.rows.stop - self.rows.start - self.block.shape[0]


class Variables(Chart):
    """The tuned parameters of a diagram, as a chart from one row to a block-diagonal gain.

    The gain is minus the blocks' matrices, so that ``u = -K y`` applies each block as it is written.
    """

    def __init__(self, uses: Sequence[tuple[Block, int]]) -> None:
        self.blocks = list(dict.fromkeys(block for block, _ in uses))
        self._homes: dict[Parameter, tuple[Argument, slice]] = {}
        self.size = 0
        for each in (each for block in self.blocks for each in block.tuned):
            parameter = cast(Parameter, each.given)
            count = math.prod(each.shape)
            first, place = self._homes.setdefault(parameter, (each, slice(self.size, self.size + count)))
            if place.stop - place.start != count:
                raise InputError(
                    f"one Parameter is used as {first.name} of shape {first.shape} and as {each.name} of "
                    f"shape {each.shape}; make a Parameter for each shape"
                )
            self._homes[parameter] = (replace(first, positive=first.positive or each.positive), place)
            self.size = max(self.size, place.stop)
        # The derivative of the gain in each parameter is kept as a dense matrix.
        if self.size**2 > MAX_ENTRIES:
            raise InputError(
                f"the blocks have {self.size} parameters, and tune takes up to {math.isqrt(MAX_ENTRIES)}. "
                "Give a block a lower order, or use design_h2 or design_hinf"
            )
        self.logs = np.zeros(self.size, bool)
        self.low, self.high = np.zeros((2, self.size))
        for parameter, (each, place) in self._homes.items():
            if each.structure is None:
                free = np.ones(place.stop - place.start, bool)
            else:
                free = np.isin(np.arange(place.stop - place.start), space_of(each.structure).entries)
            low, high = (shaped(each.name, side, each.shape).ravel() for side in parameter.bounds)
            self.logs[place] = each.positive
            self.low[place] = np.where(free, low, -math.inf)
            self.high[place] = np.where(free, high, math.inf)
        self.stiffness = STIFFNESS * self.logs
        self.slots = list[Slot]()
        i = j = 0
        for block, use in uses:
            m, p = block.matrix(self.values(block, self.generic(0))).shape
            self.slots.append(Slot(block, use, slice(i, i + m), slice(j, j + p)))
            i += m
            j += p
        self.shape = max(i, 1), max(j, 1)
        moved = np.any([self._slopes(self.generic(seed)).any(axis=0) for seed in range(3)], axis=0)
        self.structure = Structure.from_mask(moved, self.gain(self.generic(0)) * ~moved)
        self._linear = all(block.linear for block in self.blocks) and not self.logs.any()

    @lazy
    def free(self) -> Structure:
        """The rows that keep to the arguments' own structures."""
        parts = [
            (each.structure, place) for each, place in self._homes.values() if each.structure is not None
        ]
        mask = np.ones((1, self.size), bool)
        offset = np.zeros((1, self.size))
        bases = []
        for structure, place in parts:
            space = space_of(structure)
            offset[0, place] = structure.offset.ravel()
            mask[0, place] = np.isin(np.arange(space.size), space.free)
            for vector in space.basis()[len(space.free) :]:
                bases.append(np.pad(vector.ravel(), (place.start, self.size - place.stop)))
        if not bases:
            return Structure.from_mask(mask, offset)
        return Structure.from_basis(np.vstack([np.eye(self.size)[mask[0]], *bases])[:, None], offset)

    @property
    def bounds(self) -> tuple[Array, Array]:
        """The lower and the upper bounds of the row, with logarithms for the parameters that are tuned in
        them.
        """
        return np.where(
            self.logs & (self.low <= 0), -math.inf, self._coordinates(self.low)
        ), self._coordinates(self.high)

    def _coordinates(self, numbers: Array) -> Array:
        return np.where(self.logs, np.log(np.maximum(numbers, math.exp(-LARGEST_LOG))), numbers)[None]

    def _numbers(self, x: Array) -> Array:
        return np.where(self.logs, np.exp(x[0].clip(-LARGEST_LOG, LARGEST_LOG)), x[0])

    def generic(self, seed: int) -> Array:
        """A row with no special values."""
        random = np.random.default_rng(seed)
        numbers = random.uniform(0.5, 2, self.size)
        fraction = random.uniform(0.2, 0.8, self.size)
        for parameter, (each, place) in self._homes.items():
            start = shaped(
                each.name, 0 if parameter.initial is None else parameter.initial, each.shape
            ).ravel()
            numbers[place] *= np.where(start, start, 1)
        for k in np.flatnonzero((numbers < self.low) | (numbers > self.high)):
            low, high = self.low[k], self.high[k]
            # An open side ends as far from the bound as the bound is from zero.
            if low == -math.inf:
                low = high - (abs(high) or 1)
            if high == math.inf:
                high = low + (abs(low) or 1)
            numbers[k] = low + fraction[k] * (high - low)
        return self.free.project(self._coordinates(numbers)) if self.size else numbers[None]

    def values(self, block: Block, x: Array, *, clipped: bool = False) -> Values:
        """A block's values. `clipped` undoes the rounding of a logarithm at a bound."""
        numbers = self._numbers(x).clip(self.low, self.high) if clipped else self._numbers(x)
        return {
            each.name: numbers[self._homes[each.given][1]].reshape(each.shape)
            if isinstance(each.given, Parameter)
            else each.given
            for each in block.arguments
        }

    def with_values(self, x: Array, block: Block, values: Mapping[str, MatrixLike]) -> Array:
        """The row with some of a block's tuned values replaced. It may leave the structure."""
        numbers = self._numbers(x)
        for each in block.tuned:
            if each.name in values:
                numbers[self._homes[cast(Parameter, each.given)][1]] = np.ravel(
                    cast(Array, values[each.name])
                )
        return self._coordinates(numbers)

    def given(self, start: Start, blocks: Mapping[str, Block]) -> Array:
        """The row of initial values, in which `start` overrides the parameters' own.

        NaN marks a missing one.
        """
        x = np.full((1, self.size), math.nan)
        for block in self.blocks:
            own = {each.name: cast(Parameter, each.given).initial for each in block.tuned}
            x = self.with_values(
                x,
                block,
                {
                    each.name: shaped(each.name, X, each.shape)
                    for each in block.tuned
                    if (X := own[each.name]) is not None
                },
            )
        for signal, values in start.items():
            if signal not in blocks or not isinstance(values, Mapping):
                raise InputError(
                    f"initial maps signals to parameters by name, and {nearest(signal, blocks, 'block at')}"
                )
            shapes = {each.name: each.shape for each in blocks[signal].arguments}
            for name, value in blocks[signal].unnamed(values).items():
                if name not in shapes:
                    raise InputError(f"initial[{signal!r}]: {nearest(name, shapes, 'parameter')}")
                label = f"initial[{signal!r}][{name!r}]"
                checked = shaped(label, as_array(label, value), shapes[name])
                if (
                    any(each.name == name and each.positive for each in blocks[signal].tuned)
                    and (checked <= 0).any()
                ):
                    raise InputError(f"{label} must be positive, not {value!r}")
                x = self.with_values(x, blocks[signal], {name: checked})
        return x

    def gain(self, x: Array) -> Array:
        K = np.zeros(self.shape)
        for slot in self.slots:
            K[slot.rows, slot.columns] = -slot.block.matrix(self.values(slot.block, x))
        return K

    def jacobian(self, x: Array) -> Array:
        if self._linear:
            return self._constant_jacobian
        return space_of(self.structure).stacked(self._slopes(x)).T

    @lazy
    def _constant_jacobian(self) -> Array:
        return space_of(self.structure).stacked(self._slopes(self.generic(0))).T

    def _slopes(self, x: Array) -> Array:
        slopes = np.zeros((self.size, *self.shape))
        for slot in self.slots:
            values = self.values(slot.block, x)
            for each in slot.block.tuned:
                slopes[self._homes[cast(Parameter, each.given)][1], slot.rows, slot.columns] -= (
                    slot.block.slopes(values, each.name)
                )
        return slopes * np.where(self.logs, self._numbers(x), 1.0)[:, None, None]
