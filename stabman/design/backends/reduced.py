"""The method "reduced": the dense search on reduced models, whose result the full plants must confirm."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import scipy.sparse

from ...checks import Array
from ...costs.peak.hinf import exact_hinf_problem
from ...errors import Unsuited
from ...geometry.design_problem import DesignProblem
from ...linalg.domain import domain_of
from ...linalg.sparse.riccati import LowRankRiccati
from ...optimizers.nonsmooth.multi_fidelity import MultiFidelity
from ...search.candidate import Minimum
from ...search.fidelity.hierarchy import as_levels, search_in_turn, search_levels
from ...search.fidelity.reduction import FullPlants, through_models, worth_reducing
from ...search.options import Options
from ...search.task import Cost, Outcome, Task
from ...systems.lists import for_each
from ...systems.matrices import dense, is_zero
from ...systems.network import by_rows
from ...systems.plant import Plants, replaced
from ...systems.weights import cost_channels, required_thin_root
from ..backend import Backend
from ..criteria.criterion import design_task
from ..request import Request
from .dense import DenseBackend


@dataclass(frozen=True)
class ReducedBackend(DenseBackend):
    """The backend for the norms of dense plants, which balanced truncation reduces."""

    method: ClassVar[str] = "reduced"
    #: The user's own coarser models. An empty list asks a multi-fidelity optimizer to run on one level.
    coarse: Plants | None = None
    #: Whether plants that their reduced models do not halve are left to the dense method.
    must_pay: bool = False

    def task(self, request: Request) -> Task:
        if request.goal != "design_lqr":
            return super().task(request)
        request = _as_h2_request(request)
        cost = self.h2_norm(request, self.design_problem(request))
        cost.name = "LQR"
        cost.power = 2.0
        return design_task(cost)

    def prepared(self, request: Request) -> Request:
        return request

    def without_hidden_modes(self, design_problem: DesignProblem) -> DesignProblem:
        return design_problem if self.coarse else super().without_hidden_modes(design_problem)

    def search(self, task: Task, options: Options) -> Outcome:
        if self.coarse is None:
            full = worth_reducing(task.cost, options) if self.must_pay else FullPlants(task.cost)
            if full is None:
                raise Unsuited("reduced models of these plants would not be much smaller")
            return through_models(task, full, options)
        design_problem = task.cost.design_problem
        levels = as_levels(self.coarse, design_problem)
        if not isinstance(options.optimizer, MultiFidelity):
            return search_in_turn(task, levels, options)
        problems = [exact_hinf_problem(level, design_problem.structure) for level in levels]
        return search_levels(task, levels[0], problems, options)

    def node_costs(self, cost: Cost, outcome: Outcome, index: int) -> tuple[Array, Array] | None:
        """The cost of each state and input, by the ADI iteration on the full plant.

        It needs a static gain and D = 0.
        """
        plant = cost.design_problem.given[index]
        if cost.design_problem.order or not is_zero(plant.D):
            return None
        C1, D12 = dense(plant.C1), dense(plant.D12)
        A, E = (
            by_rows(X)
            for X in (plant.A, scipy.sparse.eye_array(plant.n_states) if plant.E is None else plant.E)
        )
        weights = C1[C1.any(axis=1)], D12.T @ D12, C1.T @ D12
        equation = LowRankRiccati(A, E, dense(plant.B), weights, by_rows(plant.B1), domain_of(plant.dt))
        return equation.node_costs(outcome.gain @ plant.C)

    def confirmed_minima(self, cost: Cost, minima: Sequence[Minimum]) -> Sequence[Minimum]:
        return FullPlants(cost).confirmed_minima(minima) if minima else ()


class SparseReducedBackend(ReducedBackend):
    """The backend for large sparse plants with few ports. It leaves out all that needs dense matrices."""

    typical_gain = Backend.typical_gain
    reference_gains = Backend.reference_gains
    lower_bound = Backend.lower_bound

    def without_hidden_modes(self, design_problem: DesignProblem) -> DesignProblem:
        return design_problem

    def plain_guesses(self, design_problem: DesignProblem) -> Iterator[Array]:
        return iter(())


def _as_h2_request(request: Request) -> Request:
    """The request whose squared H2 norm is the LQR cost: w sets the first state, and z has the weights."""
    names = "Q", "R", "N", "covariance"
    given = [for_each(name, getattr(request, name), len(request.plants)) for name in names]
    plants = []
    for plant, Q, R, N, covariance in zip(request.plain_plants, *given, strict=True):
        n, m = plant.B.shape
        C1, D12 = cost_channels(required_thin_root("Q", Q, n), R, N, m)
        sources = required_thin_root("covariance", 1 if covariance is None else covariance, n).T
        B1 = sources if plant.E is None else plant.E @ sources
        plants.append(replaced(plant, B1=B1, C1=C1, D11=None, D12=D12, D21=None))
    target = request.target**0.5 if request.target > 0 else request.target
    return replace(request, plants=tuple(plants), target=target)
