"""The arguments of a design function, checked once and alike for every kind of plant."""

import math
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias, cast

from ..checks import Seed, as_count, as_positive
from ..costs.combined import Over, as_over
from ..errors import InputError
from ..geometry.design_problem import require_states_for
from ..geometry.structure import StructureLike
from ..optimizers.base import Callback, OptimizerLike
from ..optimizers.box import BoundsLike
from ..optimizers.constraints import Constraints
from ..search.options import Options, as_options
from ..systems.dynamic import ControllerLike
from ..systems.lists import AnyPlants, PerPlant, Timing, as_plants, require_horizon
from ..systems.moments.noise import ModalPlant
from ..systems.plant import Plant, Plants
from .criteria.readout import Readout

#: A finer accuracy would take millions of probes.
MIN_ACCURACY = 1e-8
#: A limit on the energy is raised to this, as values are divided by it.
MIN_ENERGY = 1e-100
Goal: TypeAlias = Literal["design_lqr", "design_h2", "design_hinf", "stabilize"]
Method: TypeAlias = Literal["dense", "moments", "low-rank", "reduced", "sampled"]


@dataclass(frozen=True, eq=False)
class Request:
    """A call of the function `goal`. The fields are the keywords of `design_lqr` and `design_hinf`.

    The numbers and the choices are checked. A matrix is checked by the backend, which knows how to store it.
    """

    goal: Goal
    plants: tuple[Plant | ModalPlant, ...]
    options: Options
    method: Method | None = None
    Q: PerPlant | None = None
    R: PerPlant | None = None
    N: PerPlant | None = None
    covariance: PerPlant | None = None
    terminal: PerPlant | None = None
    over: Over = "worst"
    structure: StructureLike | None = None
    order: int = 0
    strictly_proper: bool = False
    bounds: BoundsLike | None = None
    margin: float = 0.0
    constraints: Constraints | None = None
    max_input_energy: float = math.inf
    target: float = -math.inf
    accuracy: float = 1e-3
    discount: float = 1.0
    horizon: int | None = None
    common_gain: bool = False
    coarse: Plants | None = None
    set_aside: bool = False
    #: Where algebraic states have been eliminated, the way back to them for each plant.
    readouts: tuple[Readout, ...] = ()

    @property
    def timing(self) -> Timing:
        """The keywords that concern modes and steps."""
        return Timing(self.discount, self.horizon, self.common_gain)

    @property
    def plain_plants(self) -> tuple[Plant, ...]:
        """The plants, for a method that the table has already spared those with noise or modes."""
        return cast(tuple[Plant, ...], self.plants)


def checked_request(
    goal: Goal,
    plant: AnyPlants,
    *,
    initial: ControllerLike | None = None,
    optimizer: OptimizerLike | None = None,
    starts: int | None = None,
    seed: Seed = 0,
    max_time: float | None = None,
    n_jobs: int | None = None,
    progress: bool = False,
    callback: Callback | None = None,
    target: float | None = None,
    max_input_energy: float | None = None,
    **keywords: object,
) -> Request:
    """The request of a design function's arguments, or the `InputError` of the first wrong one."""
    options = as_options(initial, optimizer, starts, seed, max_time, n_jobs, progress, callback)
    given = Request(goal, as_plants(plant), options, **keywords)  # type: ignore[arg-type]
    dt = given.plants[0].dt
    timing = given.timing.checked(dt)
    require_horizon(timing.horizon is not None, given.terminal)
    order = as_count("order", given.order)
    require_states_for(given.strictly_proper, order)
    return replace(
        given,
        **timing._asdict(),
        over=as_over(given.over),
        order=order,
        margin=_as_margin(given.margin, dt),
        accuracy=_as_accuracy(given.accuracy),
        target=_as_level("target", target, -math.inf),
        max_input_energy=max(_as_level("max_input_energy", max_input_energy, math.inf), MIN_ENERGY),
    )


def _as_level(name: str, level: float | None, default: float) -> float:
    return default if level is None else as_positive(name, level, zero=True, infinite=True)


def _as_margin(margin: float, dt: float | bool) -> float:
    margin = as_positive("margin", margin, zero=True)
    if margin >= 1 and dt:
        raise InputError(
            f"margin is one minus the spectral radius in discrete time; expected below 1, not {margin}"
        )
    return margin


def _as_accuracy(accuracy: float) -> float:
    accuracy = as_positive("accuracy", accuracy)
    if not MIN_ACCURACY <= accuracy < 1:
        raise InputError(
            f"accuracy is a fraction of the cost, from {MIN_ACCURACY:g} to below 1, not {accuracy:g}"
        )
    return accuracy
