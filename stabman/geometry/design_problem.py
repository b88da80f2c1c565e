"""The plants and the controller that a design is about."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..caching import lazy
from ..checks import Array, as_count, as_weight
from ..errors import InputError
from ..linalg.dense import norm
from ..linalg.spectrum import eigenvalues_of
from ..systems.dynamic import ControllerLike, as_controller, augment, controller_of, gain_of, padded
from ..systems.forms import realization_of
from ..systems.hidden_modes import Restriction
from ..systems.lists import PerPlant, for_each, require_alike
from ..systems.loop import Loop, ill_posed_error, loop_inverse
from ..systems.matrices import MAX_DENSE_STATES, is_large, require_dense
from ..systems.network import is_network, not_for_networks
from ..systems.plant import Plant, Plants, as_plant
from ..systems.realization import Realization
from ..systems.statespace import StateSpace
from .chart import Chart
from .fixed_modes import CERTAIN, GENERAL_ADVICE, PROBABLE, fixed_mode, fixed_mode_error
from .point import Weights
from .realizations import realization_on, warn_of_idle_states
from .sets import MetricLike, StableSet
from .structure import (
    Structure,
    StructureLike,
    as_structure,
    gain_on,
    lies_on,
    space_of,
    with_zeros,
)


class ShiftedSet(NamedTuple):
    """The gains that stabilize a shifted plant, and the diagonals of a Q and an R in its natural units."""

    gains: StableSet
    state_weights: Array
    input_weights: Array


@dataclass(frozen=True, eq=False)
class DesignProblem:
    """The user's plants, the controller's order, and the structure of ``[[Dk, Ck], [Bk, Ak]]``.

    Its methods are what the search asks about the plants. They work on dense matrices, and the other kinds of
    plant override them.
    """

    given: tuple[Plant, ...]
    order: int
    structure: Structure
    #: The modes that the plants have lost, as neither the controller nor the cost has to do with them.
    set_aside: tuple[complex, ...] = ()
    #: If given, the search moves a row of parameters, `structure` is theirs, and this gives their gain.
    chart: Chart | None = None
    #: Where modes are set aside: the user's own problem, and how each plant's states have changed.
    whole: "DesignProblem | None" = None
    restrictions: tuple[Restriction | None, ...] = ()

    def restriction(self, index: int) -> Restriction | None:
        """How the states of one plant have changed, if it has lost modes."""
        return self.restrictions[index] if self.restrictions else None

    def restricted_covariance(self, index: int, S: Array) -> Array:
        """A covariance of one of the user's plants, on the states that remain."""
        change = self.restriction(index)
        return S if change is None else change.left @ S @ change.left.T

    @property
    def gain_structure(self) -> Structure:
        """The structure of the gains that close the plants."""
        return self.structure if self.chart is None else self.chart.structure

    def gain(self, K: Array) -> Array:
        """The gain of a point of the search."""
        return K if self.chart is None else self.chart.at(K).K

    @lazy
    def plants(self) -> list[Plant]:
        """The plants whose static gains are the controllers."""
        return [augment(plant, self.order) for plant in self.given]

    @lazy
    def balanced(self) -> list[Realization]:
        """The realizations of `plants`, in balanced states."""
        return [realization_of(plant).balanced() for plant in self.plants]

    @lazy
    def natural(self) -> list[Realization]:
        """The realizations of `plants` in `Realization.natural_scale`, where unit weights do not depend on
        units.
        """
        return [realization_of(plant).natural.augmented(self.order) for plant in self.given]

    @lazy
    def speed(self) -> float:
        """The size of a typical eigenvalue. A large sparse plant counts as 1."""
        return max(1.0 if is_large(plant.A) else realization_of(plant).natural.speed for plant in self.given)

    @lazy
    def gain_units(self) -> Array:
        """For each entry of the gain, about the size at which it moves the poles by `speed`."""
        return np.outer(self.natural[0].input_units, self.natural[0].output_units)

    @property
    def dt(self) -> float | bool:
        """The plants' sample time."""
        return next((plant.dt for plant in self.given if plant.dt is not True), True)

    @property
    def states(self) -> int:
        """The largest number of states of any closed loop."""
        return max(plant.n_states for plant in self.given) + self.order

    def loops(self, K: Array) -> list[Loop]:
        """Each plant, closed by K."""
        return [Loop(realization_of(plant), self.gain(K)) for plant in self.plants]

    def margin(self, K: Array) -> float:
        """The smallest stability margin among the loops under K."""
        return min(loop.domain.margin(loop.eigenvalues) for loop in self.loops(K))

    def is_clearly_stable(self, K: Array, thin: float) -> bool:
        """Whether every loop under K has a stability margin of at least `thin`."""
        return self.margin(K) >= thin

    def actual_margin(self, K: Array) -> float:
        """The smallest stability margin of the loops as they really run, without a discount or a horizon."""
        return min(loop.margin for loop in self.actual.loops(K))

    def is_surely_stable(self, K: Array) -> bool:
        """Whether the loops are stable by more than rounding can account for."""
        return all(loop.is_surely_stable for loop in self.loops(K))

    def require_no_fixed_mode(self, margin: float, deadline: float = math.inf) -> None:
        """Raise if a mode lacks the margin under every gain of the structure."""
        if (found := fixed_mode(self.natural, self.gain_structure, margin, CERTAIN)) is not None:
            raise fixed_mode_error(found.reason, margin, is_marginal=found.is_marginal)

    def failure_advice(self) -> str:
        """The end of the message that no stabilizing gain was found."""
        found = fixed_mode(self.natural, self.gain_structure, 0.0, PROBABLE)
        return GENERAL_ADVICE if found is None else f"; it seems that {found.reason}"

    def covariances(self, covariance: PerPlant | None) -> list[Array | None]:
        """The checked covariance of each plant's initial state. None stands for the identity."""
        checked: list[Array | None] = []
        for plant, S in zip(self.given, for_each("covariance", covariance, len(self.given)), strict=True):
            if S is not None:
                require_dense(plant.A, "a covariance")
            checked.append(None if S is None else as_weight("covariance", S, plant.n_states))
        return checked

    def stable_sets(
        self,
        covariances: Sequence[Array | None] | None = None,
        metric: MetricLike = "lyapunov",
        input_weight: Array | None = None,
        gain_covariance: Array | None = None,
    ) -> list[StableSet]:
        """The stabilizing gains of each plant. A controller's own state starts at zero."""
        sets = []
        for plant, S in zip(self.plants, covariances or [None] * len(self.given), strict=True):
            require_dense(plant.A, "a metric other than the Euclidean one, or a certificate,")
            blocks = realization_of(plant)
            states = len(blocks.A) - self.order
            if S is not None and len(S) != states:
                raise InputError(
                    "E is singular, so the states are not independent and can have no covariance; "
                    "eliminate the algebraic equations"
                )
            if self.order:
                S = np.pad(np.eye(states) if S is None else S, (0, self.order))
            sets.append(StableSet(Weights(blocks, S, input_weight, gain_covariance), self.structure, metric))
        return sets

    def balanced_sets(self) -> list[StableSet]:
        """The stabilizing gains of each plant in balanced states, for costs that need no covariance."""
        return [StableSet(Weights(plant), self.gain_structure) for plant in self.balanced]

    def shifted_sets(self, shift: float) -> list[ShiftedSet]:
        """For each plant, the gains whose loop has a growth below `shift`."""
        return [
            ShiftedSet(
                StableSet(Weights(plant.shifted(shift)), self.gain_structure),
                np.ones(len(plant.A)),
                1 / plant.input_units**2,
            )
            for plant in self.natural
        ]

    def controller(self, K: Array) -> StateSpace:
        """The system from y to -u that a gain stands for."""
        if K.ndim > 2:
            raise InputError("a gain with several modes is no one system; gain[i] is that of mode i")
        return controller_of(K, self.order, self.dt)

    @property
    def loop_count(self) -> int:
        """The work of one evaluation, as a number of plain closed loops."""
        return len(self.given)

    @property
    def is_switched(self) -> bool:
        """Whether several gains take turns for ever."""
        return False

    @property
    def actual(self) -> "DesignProblem":
        """The design problem of the loops as they really run, without any discount or horizon."""
        return self

    def with_structure(self, structure: Structure) -> "DesignProblem":
        """A copy of this design problem with another structure. It shares the cached realizations."""
        design_problem = replace(self, structure=structure)
        vars(design_problem).update({name: kept for name, kept in vars(self).items() if name != "structure"})
        return design_problem

    def one_order_less(self) -> "DesignProblem | None":
        """The design problem without the controller's last state, if its controllers are among ours."""
        space = space_of(self.structure)
        offset = self.structure.offset
        if not self.order or space.block is not None or offset[-1].any() or offset[:, -1].any():
            return None
        free = space.matrix(np.ones(space.dimension))
        structure = Structure.from_mask(free[:-1, :-1], offset[:-1, :-1])
        return DesignProblem(self.given, self.order - 1, structure) if free[-1, -1] else None

    def as_gain(self, initial: ControllerLike, name: str = "initial") -> Array:
        """A user's start: a gain, an earlier design or a controller. A lower order is padded."""
        if self.whole is not None and self.whole.structure.dimension > self.structure.dimension:
            return self.structure.project(self.whole.as_gain(initial, name))
        m, p = self.gain_structure.shape
        order = self.order
        found = as_controller(name, initial, self.dt)
        if isinstance(found, tuple):
            fits = len(found[0]) <= order and found[3].shape == (m - order, p - order)
            K = padded(gain_of(*found), order - len(found[0]) if fits else 0, self.dt)
            if fits and not lies_on(self.structure, K):
                moved = realization_on(self.structure, K, found)
            else:
                moved = None
            found = K if moved is None else moved
        K = gain_on(self.structure, name, found)
        direct = self.gain(K)[: m - order, : p - order]
        if any(plant.D.any() and loop_inverse(direct, plant.D) is None for plant in self.given):
            raise ill_posed_error()
        return K

    def gain_size(self, K: Array) -> float:
        """The size of K in `gain_units`, by measures that do not depend on the basis of a controller's
        states.
        """
        m, p = np.subtract(K.shape[-2:], self.order)
        K = self.gain(K) / self.gain_units
        if not self.order:
            return norm(K)
        fastest = float(abs(eigenvalues_of(K[m:, p:])).max())
        return norm(K[:m, :p]) + fastest + norm(K[:m, p:] @ K[m:, :p]) / max(fastest, 1.0)

    @lazy
    def rates(self) -> tuple[float, float]:
        """The range of the plants' nonzero poles, with some room."""
        plants = [realization_of(plant).natural for plant in self.given]
        rates = np.concatenate([abs(plant.domain.as_continuous(plant.poles)) for plant in plants])
        if rates.max() > 1e-4 * self.speed:
            rates = rates[rates > 1e-7 * self.speed]
        else:
            rates = np.array([0.1, 10]) * self.speed
        high = min(3 * rates.max(), plants[0].domain.highest_frequency)
        return min(rates.min() / 3, high / 30), high


def as_design_problem(
    plant: Plants, structure: StructureLike | None, order: int, strictly_proper: bool
) -> DesignProblem:
    """The design problem of a design function's arguments."""
    plants = tuple(
        map(as_plant, plant if isinstance(plant, Sequence) and not isinstance(plant, str) else [plant])
    )
    require_alike(plants, "plant")
    if any(map(is_network, plants)):
        raise not_for_networks("a list of plants" if len(plants) > 1 else "this design")
    order = as_count("order", order)
    m = plants[0].n_controls
    p = plants[0].n_measurements
    if order > MAX_DENSE_STATES:
        raise InputError(f"order is {order}, and the limit is {MAX_DENSE_STATES} states; give a lower order")
    structure = controller_structure(structure, order, m, p, strictly_proper)
    if order:
        warn_of_idle_states(structure, order)
    return DesignProblem(plants, order, structure)


def controller_structure(
    structure: StructureLike | None, order: int, m: int, p: int, strictly_proper: bool
) -> Structure:
    """The checked structure of a controller with m outputs and p inputs."""
    found = as_structure(structure, (m + order, p + order))
    require_states_for(strictly_proper, order)
    if strictly_proper:
        direct = np.zeros(found.shape, bool)
        direct[:m, :p] = True
        if (smaller := with_zeros(found, direct)) is None:
            raise InputError(
                "strictly_proper needs Dk = 0, and the structure fixes Dk at other values; "
                "fix Dk at zero, or leave strictly_proper out"
            )
        return smaller
    return found


def require_states_for(strictly_proper: bool, order: int) -> None:
    """Refuse a strictly proper controller that has no states."""
    if strictly_proper and not order:
        raise InputError("a strictly proper controller of order 0 is zero; give an order of at least 1")
