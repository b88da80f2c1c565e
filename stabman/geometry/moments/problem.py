"""The design problem of a plant with modes, a discount or a horizon."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, cast

import numpy as np

from ...caching import lazy
from ...checks import Array, MatrixLike, as_weight
from ...errors import InputError
from ...linalg.dense import norm
from ...systems.dynamic import ControllerLike
from ...systems.forms import realization_of
from ...systems.loop import Loop
from ...systems.moments.loop import MomentLoop
from ...systems.moments.plants import ModalPlant, as_mode, not_covered
from ...systems.moments.riccati import Stabilized, stabilizing_feedback
from ...systems.moments.system import MomentSystem, as_discount, as_horizon, moment_system, without_an_end
from ...systems.plant import Plants
from ..design_problem import DesignProblem, PerPlant, as_design_problem, for_each
from ..structure import StructureLike, gain_on
from .structure import as_stacked_structure

#: Equations that need iterations take about this many times as long as direct ones.
ITERATED_WORK = 3


class Timing(NamedTuple):
    """The keywords that make a plain plant's problem one of moments."""

    discount: float | None = None
    horizon: int | None = None
    common_gain: bool = False


@dataclass(frozen=True, eq=False)
class MomentProblem(DesignProblem):
    """`given` has the nominal plant of one mode, which tells the units and the speed."""

    plant: ModalPlant = field(kw_only=True)
    system: MomentSystem = field(kw_only=True)

    @property
    def modes(self) -> int:
        """How many modes or steps there are."""
        return self.system.modes

    @property
    def loop_count(self) -> int:
        return self.modes * (ITERATED_WORK if self.system.needs_iterations else 1)

    @property
    def is_switched(self) -> bool:
        return not self.system.is_common and self.system.chain.kind != "horizon"

    def loops(self, K: Array) -> list[Loop]:
        return [cast(Loop, MomentLoop(self.system, K))]

    def is_clearly_stable(self, K: Array, thin: float) -> bool:
        """By one more test of stability, which is far cheaper than the margin."""
        return MomentLoop(self.system.shifted(-thin), K).stable

    @property
    def actual(self) -> "MomentProblem":
        return replace(self, system=without_an_end(self.system, self.plant))

    def as_gain(self, initial: ControllerLike, name: str = "initial") -> Array:
        if hasattr(initial, "dt"):
            plain = DesignProblem(self.given, 0, as_stacked_structure(None, self.structure.shape[-2:]))
            initial = plain.as_gain(initial, name)
        return gain_on(self.structure, name, cast(MatrixLike, getattr(initial, "gain", initial)))

    def for_each_mode(self, name: str, value: PerPlant | None) -> list[MatrixLike | None]:
        """One matrix for each mode of the system: from one for all, or from a list for the plant's modes."""
        own = len(self.plant.modes)
        is_short = isinstance(value, Sequence | np.ndarray) and np.iterable(value) and len(value) == own
        matrices = for_each(name, value, own if is_short else self.modes)
        return [matrices[k % len(matrices)] for k in range(self.modes)]

    def covariances(self, covariance: PerPlant | None) -> Array:
        """The moments of the initial state, in each mode."""
        n = self.states
        moments = np.zeros((self.modes, n, n))
        for k, own in enumerate(self.for_each_mode("covariance", covariance)):
            if self.system.initial[k]:
                moments[k] = self.system.initial[k] * (
                    np.eye(n) if own is None else as_weight("covariance", own, n)
                )
        return moments

    @lazy
    def neutral_weights(self) -> tuple[Array, Array]:
        """The diagonals of a Q and an R that mean the same in any units."""
        plant = realization_of(self.given[0])
        return plant.natural_scale**-2.0, plant.natural.input_units**-2.0

    @lazy
    def stabilizing_feedback(self) -> Stabilized:
        """A state feedback for each mode, if there is any."""
        Q, R = map(np.diag, self.neutral_weights)
        return stabilizing_feedback(self.system.state_feedback(), (Q, R, None))


def any_design_problem(
    plant: Plants | ModalPlant,
    structure: StructureLike | None,
    order: int,
    strictly_proper: bool,
    timing: Timing,
) -> DesignProblem:
    """Without noise, other modes, a discount or a horizon it is a plain one."""
    discount = as_discount(timing.discount)
    if isinstance(plant, list | tuple) and len(plant) == 1:
        plant = plant[0]
    if not isinstance(plant, ModalPlant):
        if discount == 1 and timing.horizon is None:
            return as_design_problem(plant, structure, order, strictly_proper)
        if isinstance(plant, list | tuple):
            raise not_covered("a list of plants")
        plant = as_mode(plant)  # type: ignore[arg-type]

    horizon = as_horizon(timing.horizon, plant.dt)
    if len(plant.modes) == 1 and not plant.modes[0].noise and discount == 1 and horizon is None:
        return as_design_problem(plant.modes[0].nominal, structure, order, strictly_proper)
    if order or strictly_proper:
        raise not_covered("a controller with states")
    system = moment_system(plant, discount, horizon, bool(timing.common_gain))
    strongest = max(dict.fromkeys(plant.modes), key=lambda mode: norm(realization_of(mode.nominal).B))
    checked = as_stacked_structure(structure, system.gain_shape)
    return MomentProblem((strongest.nominal,), 0, checked, plant=plant, system=system)


def require_horizon(design_problem: DesignProblem | None, terminal: PerPlant | None) -> None:
    """A terminal weight needs a last step."""
    has_end = isinstance(design_problem, MomentProblem) and design_problem.system.chain.kind == "horizon"
    if terminal is not None and not has_end:
        raise InputError("terminal weights the state at the end of a horizon; give horizon= too")
