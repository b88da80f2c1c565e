"""The plants of a design: one or a list, of any kind, with a matrix for each, and the keywords of time."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias, cast

from ..checks import MatrixLike
from ..errors import InputError
from ..linalg.domain import same_sample_time
from .moments.noise import ModalPlant
from .moments.system import as_discount, as_horizon
from .plant import Plant, PlantLike, Plants, as_plant

#: A plant of any kind, or a list of them.
AnyPlants: TypeAlias = Plants | ModalPlant | Sequence[PlantLike | ModalPlant]
#: One matrix for all the plants, or a list with one for each.
PerPlant: TypeAlias = MatrixLike | Sequence[MatrixLike]


class Timing(NamedTuple):
    """The keywords that make a plain plant's problem one of moments."""

    discount: float = 1.0
    horizon: int | None = None
    common_gain: bool = False

    def checked(self, dt: float | bool) -> "Timing":
        """Check a user's values, for plants with the sample time `dt`."""
        return Timing(as_discount(self.discount), as_horizon(self.horizon, dt), bool(self.common_gain))


def as_plants(plant: AnyPlants) -> tuple[Plant | ModalPlant, ...]:
    """The checked plants of one plant or a list. One with a single mode and no noise is a plain `Plant`."""
    plants: list[Plant | ModalPlant] = []
    for each in plant if isinstance(plant, Sequence) and not isinstance(plant, str) else [plant]:
        if not isinstance(each, ModalPlant):
            plants.append(as_plant(each))
        else:
            is_plain = len(each.modes) == 1 and not each.modes[0].noise
            plants.append(each.modes[0].nominal if is_plain else each)
    require_alike(plants, "plant")
    return tuple(plants)


def has_moments(plants: Sequence[Plant | ModalPlant], timing: Timing) -> bool:
    """Whether the problem needs the equations of second moments, and not only Lyapunov's."""
    is_timed = timing.discount < 1 or timing.horizon is not None
    return is_timed or any(isinstance(plant, ModalPlant) for plant in plants)


def require_horizon(has_end: bool, terminal: PerPlant | None) -> None:
    """Refuse a terminal weight without a horizon."""
    if terminal is not None and not has_end:
        raise InputError("terminal weights the state at the end of a horizon; give horizon= too")


def require_alike(plants: Sequence[Plant | ModalPlant], kind: str) -> None:
    """Raise unless one controller can close all these plants."""
    if not plants:
        raise InputError("the list of plants is empty; give at least one")
    shapes = [(plant.n_controls, plant.n_measurements) for plant in plants]
    if len(set(shapes)) > 1:
        raise InputError(
            f"each {kind} must have the same inputs and outputs, and (controls, measurements) are {shapes}; "
            "give them the same controls and measurements"
        )
    if not all(same_sample_time(P.dt, other.dt) for P, other in itertools.combinations(plants, 2)):
        raise InputError(
            f"each {kind} must have the same sample time, and dt is {[P.dt for P in plants]}; resample them"
        )


def for_each(name: str, value: PerPlant | None, count: int) -> list[MatrixLike | None]:
    """One matrix for each plant, from one for all or from a list. None in a list is the default."""

    def is_matrix(X: object) -> bool:
        return getattr(X, "ndim", 0) == 2 or (
            isinstance(X, list | tuple) and len(X) > 0 and isinstance(X[0], list | tuple)
        )

    given = [X for X in value if X is not None] if isinstance(value, list | tuple) else []
    listed = len(given) > 0 and all(map(is_matrix, given))
    if not listed and getattr(value, "ndim", 0) != 3:
        return [cast(MatrixLike, value)] * count
    matrices = cast(Sequence[MatrixLike], value)
    if len(matrices) != count:
        raise InputError(
            f"{name} is a list of {len(matrices)} matrices; expected one matrix, or one for each of "
            f"{count} plants"
        )
    return list(matrices)
