"""The method "dense": Lyapunov equations and eigenvalues of dense matrices. It is exact."""

import math
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import ClassVar, cast

import numpy as np

from ...checks import Array, as_weight
from ...costs.quadratic.feedthrough import finite_h2_structure
from ...costs.quadratic.lqr import sized_weights
from ...errors import StabilizationError, warn
from ...geometry.anchor import plain_guesses
from ...geometry.design_problem import DesignProblem, as_design_problem
from ...geometry.hidden_modes import without_fixed_modes, without_hidden_channel_modes
from ...geometry.structure import space_of
from ...linalg.dense import norm, sym
from ...optimizers.result import Status
from ...parallel import one_thread
from ...search.candidate import Candidate
from ...search.constraints import DesignConstraints
from ...search.options import Options, default_options
from ...search.stability.homotopy import Stabilizer
from ...search.stability.stabilizing import stabilizing_task
from ...search.supervisor import Supervisor
from ...search.task import Cost, Outcome, Task
from ...search.verdict import Verdict
from ...systems.forms import (
    dense_form,
    has_algebraic_states,
    realization_of,
    require_densifiable,
    without_algebraic_states,
)
from ...systems.lists import for_each
from ...systems.matrices import is_large
from ...systems.plant import Plant, require_channels
from ...tables import Rows
from ..backend import Backend
from ..criteria.criterion import Criterion, design_task
from ..criteria.energy import with_energy_limit
from ..criteria.h2_norm import H2Norm
from ..criteria.hinf_norm import HinfNorm
from ..criteria.readout import Readout
from ..criteria.regulation import Regulation
from ..report import controller_rows, pole_text
from ..request import Request

#: About the seconds that one core takes for a dense Riccati equation of n states, over n^3.
RICCATI_SECONDS = 5e-9
#: The user is warned if one Riccati equation would take more than this multiple of `max_time`.
OVERRUN = 2
#: The largest order at which other components of the stabilizing set are sought.
COMPONENTS_UP_TO = 20
#: The number of random gains from which they are sought.
COMPONENT_STARTS = 24
#: A gain stands for its component if its margin is above this fraction of the plant's slowest rate.
ANCHOR_MARGIN = 1e-3
#: Two gains are in one component if this number of evenly spaced points between them are all stabilizing.
PATH_POINTS = 20


class DenseBackend(Backend):
    """The backend for dense matrices.

    A sparse plant is made dense, and LQR eliminates its algebraic states.
    """

    method: ClassVar[str] = "dense"

    def task(self, request: Request) -> Task:
        request = self.prepared(request)
        design_problem = self.design_problem(request)
        if request.goal == "stabilize":
            design_problem = without_fixed_modes(design_problem) if request.set_aside else design_problem
            return self.stabilizing_task(design_problem, self.constraints(request, design_problem))
        if request.goal == "design_lqr":
            return design_task(self.regulation(request, design_problem))
        for plant in design_problem.given:
            require_channels(plant, request.goal)
        build = self.h2_norm if request.goal == "design_h2" else self.hinf_norm
        return design_task(build(request, design_problem))

    def search(self, task: Task, options: Options) -> Outcome:
        outcome = super().search(task, options)
        if isinstance(task.cost, Regulation):
            task.cost.require_bounded(outcome)
        return outcome

    def prepared(self, request: Request) -> Request:
        """The request on dense plants."""
        sparse = [plant for plant in request.plants if isinstance(plant, Plant) and is_large(plant.A)]
        if sparse:
            _weigh_dense_work(max(plant.n_states for plant in sparse), request.options.deadline)
        if request.goal == "design_lqr" and any(map(has_algebraic_states, request.plants)):
            return _on_differential_states(request)
        plants = (dense_form(plant) if isinstance(plant, Plant) else plant for plant in request.plants)
        return replace(request, plants=tuple(plants))

    def design_problem(self, request: Request) -> DesignProblem:
        """The plants and the controller's structure."""
        return as_design_problem(
            request.plain_plants, request.structure, request.order, request.strictly_proper
        )

    def stabilizing_task(self, design_problem: DesignProblem, constraints: DesignConstraints) -> Task:
        """The search for the first gain that meets the constraints."""
        return stabilizing_task(design_problem, constraints)

    def regulation(self, request: Request, design_problem: DesignProblem) -> Criterion:
        """The LQR cost."""
        weights = request.Q, request.R, request.N, request.covariance
        cost = Regulation.checked(design_problem, *weights, request.over, signed=True)
        cost.readouts = list(request.readouts) or cost.readouts
        cost = cost.without_hidden_modes()
        cost.design_constraints = self.constraints(request, cost.design_problem)
        return with_energy_limit(cost, request.max_input_energy)

    def h2_norm(self, request: Request, design_problem: DesignProblem) -> H2Norm:
        """The H2 norm, on the part of the structure where it is finite."""
        requested = narrowed = design_problem.structure
        for plant in design_problem.given:
            narrowed = finite_h2_structure(narrowed, plant, design_problem.order)
        design_problem = self.without_hidden_modes(design_problem.with_structure(narrowed))
        constraints = self.constraints(request, design_problem)
        cost = H2Norm(design_problem, request.over, constraints)
        cost.requested = requested if narrowed.dimension < requested.dimension else None
        return cost

    def hinf_norm(self, request: Request, design_problem: DesignProblem) -> Criterion:
        """The H-infinity norm."""
        design_problem = self.without_hidden_modes(design_problem)
        return HinfNorm(design_problem, request.over, self.constraints(request, design_problem))

    def without_hidden_modes(self, design_problem: DesignProblem) -> DesignProblem:
        """The plants without the boundary modes that neither the controller nor w and z touch."""
        return without_hidden_channel_modes(design_problem)

    def anchor(self, design_problem: DesignProblem) -> Array:
        """A stabilizing gain: a plain guess, or else what `stabilize` finds. It is always the same one."""
        for K in self.plain_guesses(design_problem):
            if all(loop.stable for loop in design_problem.loops(K)):
                return K
        found = self.search(self.stabilizing_task(design_problem, DesignConstraints()), default_options())
        if found.status is Status.INTERRUPTED:
            raise KeyboardInterrupt
        return found.gain

    def other_anchors(self, design_problem: DesignProblem, first: Array) -> list[Array]:
        """Stabilized random gains that no straight path joins to `first`, or to each other.

        A structure can cut the stabilizing set into components, and a random walk never leaves its own.
        """
        structure = design_problem.structure
        is_connected = space_of(structure).is_full and realization_of(design_problem.given[0]).measures_state
        if design_problem.order or design_problem.states > COMPONENTS_UP_TO or not structure.dimension:
            return []
        if is_connected and len(design_problem.given) == 1:
            return []
        stabilizer = Stabilizer(design_problem)
        random = np.random.default_rng(0)
        anchors = [first]
        for _ in range(COMPONENT_STARTS):
            size = 10 ** random.uniform(-0.5, 1)
            K = structure.project(size * design_problem.gain_units * random.standard_normal(structure.shape))
            with one_thread():
                found = stabilizer.run(Candidate(0, "draw", random), K, Supervisor(0.0, math.inf))
            if found.status is Status.INTERRUPTED:
                raise KeyboardInterrupt
            if found.shortfall is not None or found.cost > -ANCHOR_MARGIN * design_problem.rates[0]:
                continue
            paths = (np.linspace(found.gain, anchor, PATH_POINTS) for anchor in anchors)
            if not any(all(map(stabilizer.holds, path)) for path in paths):
                anchors.append(found.gain)
        return anchors[1:]

    def plain_guesses(self, design_problem: DesignProblem) -> Iterator[Array]:
        """Gains that cost next to nothing to try."""
        return plain_guesses(realization_of(design_problem.plants[0]), design_problem.structure)

    def typical_gain(self, design_problem: DesignProblem) -> float:
        return norm(design_problem.gain_units)

    def reference_gains(self, design_problem: DesignProblem) -> Iterator[Array]:
        yield from super().reference_gains(design_problem)
        with suppress(StabilizationError):
            yield self.anchor(design_problem)

    def lower_bound(self, cost: Cost, outcome: Outcome) -> float | None:
        return cost.lower_bound()

    def node_costs(self, cost: Cost, outcome: Outcome, index: int) -> tuple[Array, Array] | None:
        regulation = cast(Regulation, cost)
        return regulation.readouts[index].node_costs(regulation.sets[index].point(outcome.gain).gramian)

    def loop_rows(self, cost: Cost, K: Array, verdict: Verdict) -> Rows:
        design_problem = cost.design_problem
        pole = pole_text(verdict.margin, design_problem.dt)
        return [*controller_rows(design_problem.controller(K)), ("slowest pole", pole)]


def _weigh_dense_work(states: int, deadline: float) -> None:
    """Refuse to make a huge plant dense, or warn if that will take far longer than was allowed."""
    require_densifiable(states)
    seconds = RICCATI_SECONDS * states**3
    if seconds > OVERRUN * (deadline - time.monotonic()):
        warn(
            f"no sparse method serves this request, so the plant's {states} states are made dense. One dense "
            f"equation takes about {seconds:.0f} s and cannot be cut short, so max_time will be overrun"
        )


def _on_differential_states(request: Request) -> Request:
    """An equivalent LQR request, on plants whose algebraic states have been eliminated."""
    named = {name: getattr(request, name) for name in ("Q", "R", "N", "covariance", "terminal")}
    given = [for_each(name, value, len(request.plants)) for name, value in named.items()]
    rows = []
    readouts = []
    for plant, Q, R, N, covariance, terminal in zip(request.plain_plants, *given, strict=True):
        n, m = plant.B.shape
        regular, states, inputs, start = without_algebraic_states(plant)
        weights = sized_weights(n, m, Q, R, N)
        readouts.append(Readout(weights.Q, weights.R, states, inputs))
        weights = weights.substituted(states, inputs)
        S = as_weight("covariance", 1 if covariance is None else covariance, n)
        last = np.zeros((n, n)) if terminal is None else as_weight("terminal", terminal, n)
        rows.append((regular, *weights, sym(start @ S @ start.T) / 2, sym(states.T @ last @ states) / 2))
    plants, Qs, Rs, Ns, covariances, terminals = zip(*rows, strict=True)
    # With one plant, a list of matrices would stand for its modes or steps.
    own = slice(None) if len(plants) > 1 else 0
    regular_request = replace(
        request,
        plants=plants,
        Q=Qs[own],
        R=Rs[own],
        N=Ns[own],
        covariance=covariances[own],
        readouts=tuple(readouts),
    )
    return replace(regular_request, terminal=None if request.terminal is None else terminals[own])
