"""The method "low-rank": the Riccati gain of a large sparse plant with few inputs and a thin state weight."""

import itertools
import math
import time
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import ClassVar, cast

import numpy as np
import scipy.sparse

from ...caching import lazy
from ...checks import Array, MatrixLike, frozen, is_definite
from ...costs.evaluation import Evaluation, Value
from ...costs.problem import GainProblem
from ...errors import StabilizationError, Unsuited
from ...geometry.design_problem import DesignProblem
from ...geometry.sets import GainSet
from ...geometry.structure import as_structure
from ...linalg.dense import norm
from ...linalg.domain import domain_of
from ...linalg.sparse.factors import Singular
from ...linalg.sparse.riccati import LowRankRegulator, LowRankRiccati, differential_outputs
from ...optimizers.base import Optimizer
from ...optimizers.limits import Limit, Limits
from ...optimizers.result import Iteration, Status
from ...search.candidate import STOPS, Candidate, Guess, Start
from ...search.constraints import DesignConstraints
from ...search.options import Options
from ...search.stop_rule import Effort
from ...search.supervisor import Supervisor
from ...search.task import Cost, LocalSolver, Outcome, Task
from ...search.verdict import Verdict, reports
from ...systems.dynamic import close_loop
from ...systems.forms import sampled_of
from ...systems.matrices import dense, is_identity, is_zero
from ...systems.network import Network, by_rows
from ...systems.plant import Plant, replaced
from ...systems.reduction.sparse_loop import SparseLoop
from ...systems.reduction.surrogate import Surrogate
from ...systems.statespace import StateSpace
from ...systems.weights import cost_channels, required_thin_root, sparse_root
from ..backend import Backend
from ..criteria.regulation import with_energy
from ..request import Request

NEEDS_STATES = (
    "method='low-rank' needs state feedback, D = 0, and an E that is invertible but for zero rows and "
    "columns of index 1; otherwise give C a few outputs, put the weights in C1, and use design_h2"
)


class LowRankBackend(Backend):
    """The backend for a large Riccati equation.

    One Krylov projection gives the optimum, so there is one start.
    """

    method: ClassVar[str] = "low-rank"

    def task(self, request: Request) -> Task:
        (plant,) = request.plain_plants
        if not is_identity(plant.C) or not is_zero(plant.D):
            raise Unsuited(NEEDS_STATES)
        design_problem = _StateFeedback((plant,), 0, as_structure(None, plant.B.shape[::-1]))
        cost = _LowRankRegulation(design_problem, request, self.constraints(request, design_problem))
        zero = Guess.fixed("zero", design_problem.structure.offset)
        return Task(cost, lambda cost: itertools.repeat(zero), _RiccatiSolver, grows=False)

    def search(self, task: Task, options: Options) -> Outcome:
        outcome = super().search(task, replace(options, starts=1))
        broken = [limit.name for limit in outcome.limits if not limit.met]
        if broken and outcome.status not in STOPS:
            raise Unsuited(
                f"the Riccati gain breaks {' and '.join(broken)}, which method='low-rank' can only check; "
                "loosen that, or change the weights"
            )
        return outcome

    def lower_bound(self, cost: Cost, outcome: Outcome) -> float | None:
        return outcome.cost if outcome.status is Status.CONVERGED else None

    def node_costs(self, cost: Cost, outcome: Outcome, index: int) -> tuple[Array, Array]:
        return cast(_LowRankRegulation, cost).equation.node_costs(outcome.gain)

    def closed_loop(self, cost: Cost, K: Array, index: int) -> StateSpace:
        return close_loop(_measuring_the_input(cost.reported_plant(index), K), np.eye(len(K)))


def _measuring_the_input(plant: Plant, K: Array) -> Plant:
    """The plant whose measurement is ``K x``. It has few ports, and the identity closes it."""
    return replaced(plant, C=K, D=None, D21=None)


class _StateFeedback(DesignProblem):
    """A large sparse plant under a full gain."""

    def margin(self, K: Array) -> float:
        plant = _measuring_the_input(
            replaced(self.given[0], B1=None, C1=None, D11=None, D12=None, D21=None), K
        )
        loop = SparseLoop(plant, Surrogate(sampled_of(plant)), np.eye(len(K)))
        return loop.domain.margin(loop.poles)

    def require_no_fixed_mode(self, margin: float, deadline: float = math.inf) -> None:
        """Nothing is tested beforehand. The stability test of the Riccati gain shows such a mode."""


class _LowRankRegulation(Cost):
    """The LQR cost ``|C1 x + D12 u|^2``, where C1 has few rows."""

    name = "LQR"

    def __init__(
        self, design_problem: DesignProblem, request: Request, constraints: DesignConstraints
    ) -> None:
        super().__init__(design_problem, design_constraints=constraints)
        (plant,) = design_problem.given
        n, m = plant.B.shape
        Q, R, N, covariance = cast(list[MatrixLike], [request.Q, request.R, request.N, request.covariance])
        self._channels = cost_channels(required_thin_root("Q", Q, n), R, N, m)
        E = scipy.sparse.eye_array(n) if plant.E is None else plant.E
        self._matrices = by_rows(plant.A), by_rows(E), dense(plant.B)
        try:
            self._C1, self._D12 = differential_outputs(*self._matrices, *self._channels)
        except Singular:
            raise Unsuited(NEEDS_STATES) from None
        if not plant.dt and not is_definite(self._D12.T @ self._D12):
            raise Unsuited("R is singular; in continuous time method='low-rank' needs a definite one")
        self._root = None if covariance is None else sparse_root("covariance", covariance, n)
        self._max_energy = request.max_input_energy

    @lazy
    def equation(self) -> LowRankRiccati:
        """The Riccati equation, with the factorizations that all gains share."""
        weights = self._C1[self._C1.any(axis=1)], self._D12.T @ self._D12, self._C1.T @ self._D12
        E = self._matrices[1]
        sources = E if self._root is None else E @ self._root.T
        return LowRankRiccati(*self._matrices, weights, sources, domain_of(self.design_problem.dt))

    def build_problem(self) -> GainProblem:
        return GainProblem(
            GainSet(self.design_problem.structure), lambda K: Value(self.value(K)), smooth=False
        )

    def values(self, K: Array) -> list[float]:
        is_stable = self.equation.decay(K, np.random.default_rng(0)).passed
        return [self.equation.energy(K, self._C1 - self._D12 @ K) if is_stable else math.inf]

    def admits(self, K: Array) -> bool:
        return True  # the Riccati equation needs no stabilizing start

    def build_limits(self) -> Limits:
        constraints = self.design_constraints

        def growth(K: Array) -> Evaluation:
            return Value(-self.design_problem.margin(K))

        margin = (Limit("margin", growth, -constraints.margin),) if constraints.margin else ()
        limits = Limits(constraints.box, (*margin, *constraints.constraints))
        if self._max_energy == math.inf:
            return limits
        return with_energy(limits, lambda K: Value(self.equation.energy(K, K)), self._max_energy)

    def verdict(self, K: Array, value: float) -> Verdict:
        return Verdict(value, partial(self.design_problem.margin, K), reports(self.limits, K))

    def effort(self) -> Effort:
        return Effort(starts=0, unseen=1.0, budget=0.0, round_steps=0)

    def reported_plant(self, index: int) -> Plant:
        plant = self.design_problem.given[index]
        C1, D12 = self._channels
        return replaced(plant, C1=C1, D12=D12) if plant.C1 is None else plant


class _RiccatiSolver(LocalSolver):
    """The local solver whose iterations each widen the space onto which the Riccati equation is projected."""

    def __init__(self, cost: _LowRankRegulation, optimizer: Optimizer | None, alone: bool) -> None:
        self._cost = cost
        self._history: list[Iteration] = []
        self._stop: Status | None = None

    def descend(self, start: Start, supervisor: Supervisor, known: Sequence[Candidate]) -> Candidate:
        cost = self._cost
        target = cost.design_constraints.target
        K = start.gain()
        value = cost.value(K) if cost.design_constraints.has_target else math.inf
        if value > target or value == math.inf or cost.limits.violation(K):
            found = cost.equation.solve(start.random, supervisor.deadline, partial(self._watch, supervisor))
            status = self._stop or (Status.MAX_TIME if supervisor.out_of_time else Status.MAX_ITERATIONS)
            if found is None or not found.decay.passed:
                raise self._failure(found, status)
            K = found.gain
            # Until the projection has settled, its cost is not that of the gain on the plant.
            value = found.cost if found.has_settled else cost.value(K)
            status = Status.CONVERGED if found.has_settled else status
        if value <= target:
            status = Status.TARGET_REACHED
        self._record(K, value, supervisor)
        history = tuple(self._history)
        return replace(start.candidate(), gain=K, cost=value, status=status, history=history, final=True)

    def _record(self, K: Array, value: float, supervisor: Supervisor) -> None:
        history = self._history
        moved = norm(K - history[-1].point) if history else 0.0
        seconds = time.monotonic() - supervisor.began
        history.append(Iteration(len(history), frozen(K.copy()), value, None, None, moved, seconds))

    def _watch(self, supervisor: Supervisor, K: Array, value: float) -> bool:
        self._record(K, value, supervisor)
        if supervisor.monitor is not None:
            self._stop = supervisor.monitor(self._history[-1])
        return self._stop is not None

    def _failure(self, found: LowRankRegulator | None, status: Status) -> Exception:
        # To tell a singular E takes a factorization, so only a failure asks.
        if not Network.of(self._cost.design_problem.given[0]).is_semi_explicit:
            return Unsuited(NEEDS_STATES)
        if status in STOPS or (found is not None and not found.has_settled):
            return StabilizationError(
                f"the gain was not stabilizing yet when the rounds ended: {status.explanation}"
            )
        where = "" if found is None else f", such as one in state {found.decay.state}"
        return StabilizationError(
            f"the Riccati equation has no stabilizing solution: no input reaches an unstable mode{where}, "
            "or Q does not see one on the stability boundary"
        )
