"""The design problem of a plant with modes, a discount or a horizon."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import cast

import numpy as np

from ...caching import lazy
from ...checks import Array, MatrixLike, as_weight
from ...errors import InputError, StabilizationError
from ...linalg.dense import norm
from ...systems.dynamic import ControllerLike
from ...systems.forms import realization_of
from ...systems.lists import PerPlant, Timing, for_each
from ...systems.loop import Loop
from ...systems.moments.loop import MomentLoop
from ...systems.moments.noise import ModalPlant
from ...systems.moments.plants import as_mode
from ...systems.moments.riccati import Stabilized, stabilizing_feedback
from ...systems.moments.system import MomentSystem, moment_system, without_an_end
from ...systems.plant import Plant
from ..design_problem import DesignProblem, ShiftedSet
from ..sets import MetricLike, StableSet
from ..structure import StructureLike, gain_on
from .gains import MomentSet
from .structure import as_stacked_structure

#: The work of equations that need iterations, as a multiple of the work of direct ones.
ITERATED_WORK = 3
#: A margin below this fraction of the plant's speed may be no more than rounding.
SURE_FRACTION = 1e-11


@dataclass(frozen=True, eq=False)
class MomentProblem(DesignProblem):
    """The design problem of plants with modes.

    For each plant, `given` has the nominal plant of one mode, which tells the units and the speed.
    """

    plant: ModalPlant = field(kw_only=True)
    system: MomentSystem = field(kw_only=True)
    #: For a list of plants, the problems of those after the first.
    others: tuple["MomentProblem", ...] = field(default=(), kw_only=True)

    @property
    def members(self) -> tuple["MomentProblem", ...]:
        """The problem of each plant alone."""
        return (replace(self, given=self.given[:1], others=()), *self.others) if self.others else (self,)

    @property
    def modes(self) -> int:
        """How many modes or steps there are."""
        return self.system.modes

    @property
    def loop_count(self) -> int:
        return sum(
            each.modes * (ITERATED_WORK if each.system.needs_iterations else 1) for each in self.members
        )

    @property
    def is_switched(self) -> bool:
        return not self.system.is_common and self.system.chain.kind != "horizon"

    def loops(self, K: Array) -> list[Loop]:
        return [cast(Loop, MomentLoop(each.system, K)) for each in self.members]

    def is_clearly_stable(self, K: Array, thin: float) -> bool:
        """Whether the margin is at least `thin`, by a test of the shifted system.

        That is far cheaper than the margin.
        """
        return all(MomentLoop(each.system.shifted(-thin), K).stable for each in self.members)

    def is_surely_stable(self, K: Array) -> bool:
        return self.is_clearly_stable(K, SURE_FRACTION * self.speed)

    @property
    def actual(self) -> "MomentProblem":
        others = tuple(each.actual for each in self.others)
        return replace(self, system=without_an_end(self.system, self.plant), others=others)

    def require_no_fixed_mode(self, margin: float, deadline: float = math.inf) -> None:
        """Raise if even a state feedback for each mode fails."""
        for each in self.members:
            if (growth := each.stabilizing_feedback.growth) is None:
                continue
            noiseless = replace(each, system=each.system.without_noise())
            if len(each.system.A) > 1 and noiseless.stabilizing_feedback.growth is None:
                cause = "the noise is too strong for any gain"
            else:
                cause = "no input reaches some unstable motion, or does too seldom"
            raise StabilizationError(
                f"the plant cannot be stabilized in mean square: {cause}. The best state feedback has a "
                f"stability margin of about {-growth:.3g}"
            )

    def failure_advice(self) -> str:
        cause = "; the noise may be too strong for them" if len(self.system.A) > 1 else ""
        return (
            f". A state feedback for each mode would do, but the gains that were allowed did not{cause}. Try "
            "more starts, more measurements or a freer structure"
        )

    def for_each_plant(self, name: str, value: PerPlant | None) -> Sequence[PerPlant | None]:
        """A list of matrices has one for each plant, or for each mode if there is only one plant."""
        return for_each(name, value, len(self.given)) if self.others else [value]

    def covariances(self, covariance: PerPlant | None) -> list[Array | None]:
        """For each plant, the moments of its initial state in each mode."""
        given = self.for_each_plant("covariance", covariance)
        return [each.initial_moments(S) for each, S in zip(self.members, given, strict=True)]

    def stable_sets(
        self,
        covariances: Sequence[Array | None] | None = None,
        metric: MetricLike = "lyapunov",
        input_weight: Array | None = None,
        gain_covariance: Array | None = None,
    ) -> list[StableSet]:
        return [
            MomentSet(each.system, self.structure, cast(Array, moments), metric, input_weight)
            for each, moments in zip(self.members, covariances or self.covariances(None), strict=True)
        ]

    def balanced_sets(self) -> list[StableSet]:
        return self.stable_sets()

    def shifted_sets(self, shift: float) -> list[ShiftedSet]:
        sets = []
        for each in self.members:
            states, inputs = each.neutral_weights
            moments = np.tile(np.diag(1 / states), (each.modes, 1, 1))
            gains = MomentSet(each.system.shifted(shift), self.structure, moments)
            sets.append(ShiftedSet(gains, states, inputs))
        return sets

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

    def initial_moments(self, covariance: PerPlant | None) -> Array:
        """The moments of the first plant's initial state, in each mode."""
        n = self.plant.n_states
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
        """A state feedback for each mode of the first plant, if there is any."""
        Q, R = map(np.diag, self.neutral_weights)
        return stabilizing_feedback(self.system.state_feedback(), (Q, R, None))


def moment_problem(
    plants: Sequence[Plant | ModalPlant], structure: StructureLike | None, timing: Timing
) -> MomentProblem:
    """The problem of one static gain, or of one for each mode or step, that serves all the plants."""
    modal = [plant if isinstance(plant, ModalPlant) else as_mode(plant) for plant in plants]
    systems = [moment_system(plant, *timing) for plant in modal]
    shapes = [system.gain_shape for system in systems]
    if len(set(shapes)) > 1:
        raise InputError(
            f"the plants need gains of the shapes {shapes}, as their modes differ in number; give "
            "common_gain=True for one gain in all modes"
        )
    checked = as_stacked_structure(structure, shapes[0])
    members = []
    for plant, system in zip(modal, systems, strict=True):
        strongest = max(dict.fromkeys(plant.modes), key=lambda mode: norm(realization_of(mode.nominal).B))
        members.append(MomentProblem((strongest.nominal,), 0, checked, plant=plant, system=system))
    return replace(members[0], given=tuple(each.given[0] for each in members), others=tuple(members[1:]))
