"""The plants and the controller that a design is about."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeAlias

import numpy as np

from ..caching import lazy
from ..checks import Array, MatrixLike, as_count, as_matrix
from ..errors import InputError
from ..systems.dynamic import augment, gain_of
from ..systems.forms import realization_of
from ..systems.loop import Loop, ill_posed_error, loop_inverse
from ..systems.plant import Plant, Plants, as_plant
from ..systems.realization import Realization
from ..systems.statespace import SystemLike, as_state_space, standard_form
from .structure import Structure, StructureLike, as_structure, gain_on, space_of, with_zeros


class HasGain(Protocol):
    """An earlier design."""

    @property
    def gain(self) -> Array: ...


#: A gain, an earlier design, or the system from y to -u.
ControllerLike: TypeAlias = MatrixLike | HasGain | SystemLike


@dataclass(frozen=True, eq=False)
class Setting:
    """The user's plants, the controller's order, and the structure of ``[[Dk, Ck], [Bk, Ak]]``."""

    given: tuple[Plant, ...]
    order: int
    structure: Structure

    @lazy
    def plants(self) -> list[Plant]:
        """The plants whose static gains are the controllers."""
        return [augment(plant, self.order) for plant in self.given]

    @lazy
    def balanced(self) -> list[Realization]:
        """Those plants in balanced states, where unit weights mean something."""
        return [realization_of(plant).balanced() for plant in self.plants]

    @property
    def speed(self) -> float:
        """The size of a typical eigenvalue."""
        return max(plant.speed for plant in self.balanced)

    @property
    def states(self) -> int:
        """The most states of any closed loop."""
        return max(plant.n_states for plant in self.given) + self.order

    def loops(self, K: Array) -> list[Loop]:
        """Each plant, closed by K."""
        return [Loop(realization_of(plant), K) for plant in self.plants]

    def margin(self, K: Array) -> float:
        """The least stability margin of the loops."""
        return min(loop.domain.margin(loop.eigenvalues) for loop in self.loops(K))

    def with_structure(self, structure: Structure) -> "Setting":
        """The same plants under another structure."""
        setting = replace(self, structure=structure)
        setting.__dict__["plants"] = self.plants
        return setting

    def one_order_less(self) -> "Setting | None":
        """The setting without the controller's last state, if its controllers are among ours."""
        space, offset = space_of(self.structure), self.structure.offset
        if not self.order or space.block is not None or offset[-1].any() or offset[:, -1].any():
            return None
        free = space.matrix(np.ones(space.dimension))
        structure = Structure.from_mask(free[:-1, :-1], offset[:-1, :-1])
        return Setting(self.given, self.order - 1, structure) if free[-1, -1] else None

    def as_gain(self, initial: Any) -> Array:
        """A user's start: a gain, an earlier design or a controller. A lower order is padded."""
        (m, p), order = self.structure.shape, self.order
        initial = getattr(initial, "controller", getattr(initial, "gain", initial))
        if hasattr(initial, "dt"):
            A, B, C, D = standard_form(as_state_space(initial), "a start")
            if len(A) <= order and D.shape == (m - order, p - order):
                initial = padded(gain_of(A, B, C, D), order - len(A), self.given[0])
            else:
                initial = gain_of(A, B, C, D)
        K = gain_on(self.structure, "initial", as_matrix("initial", initial, m, p))
        if any(plant.D.any() and loop_inverse(K, plant.D) is None for plant in self.plants):
            raise ill_posed_error()
        return K


def as_setting(plant: Plants, structure: StructureLike | None, order: int, strictly_proper: bool) -> Setting:
    """The setting of a design function's arguments."""
    plants = tuple(
        map(as_plant, plant if isinstance(plant, Sequence) and not isinstance(plant, str) else [plant])
    )
    require_alike(plants, "plant")
    order, m, p = as_count("order", order), plants[0].n_controls, plants[0].n_measurements
    structure = as_structure(structure, (m + order, p + order))
    if strictly_proper:
        if order == 0:
            raise InputError("a strictly proper controller of order 0 is zero; give an order of at least 1")
        direct = np.zeros(structure.shape, bool)
        direct[:m, :p] = True
        structure = with_zeros(structure, direct)
        if structure is None:
            raise InputError("strictly_proper needs Dk = 0, and the structure fixes Dk at other values")
    return Setting(plants, order, structure)


def require_alike(plants: tuple[Plant, ...], kind: str) -> None:
    """Raise unless one controller can close all these plants."""
    if not plants:
        raise InputError("the list of plants is empty")
    shapes = [(plant.n_controls, plant.n_measurements) for plant in plants]
    if len(set(shapes)) > 1:
        raise InputError(
            f"each {kind} must have the same inputs and outputs, and (controls, measurements) are {shapes}"
        )
    periods = {plant.dt for plant in plants if plant.dt is not True}
    if len(periods) > 1 or len({bool(plant.dt) for plant in plants}) > 1:
        raise InputError(
            f"each {kind} must have the same sample time, and dt is {[P.dt for P in plants]}; resample them"
        )


def padded(K: Array, extra: int, plant: Plant, rate: float = 1.0) -> Array:
    """The same controller with `extra` stable states that nothing reaches."""
    K, rates = np.pad(K, (0, extra)), rate * np.arange(1, extra + 1)
    K[len(K) - extra :, K.shape[1] - extra :] = np.diag(np.exp(-rates) if plant.dt else -rates)
    return K
