"""The backend of a network: a sparse static gain, on a cost that is sampled."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, cast

import numpy as np

from ....checks import Array, MatrixLike, Sparse
from ....costs.network.centralized import centralized_saving
from ....costs.network.nodes import node_costs
from ....costs.network.weights import NetworkCost, neutral_cost, regulator_cost, squared_h2_cost
from ....errors import Unsuited
from ....geometry.network.gains import NetworkGeometry
from ....geometry.network.mask import SparseMask
from ....geometry.network.problem import NetworkDesignProblem
from ....optimizers.box import as_box, as_pair
from ....optimizers.sqp.optimizer import SQP
from ....parallel import one_thread
from ....search.candidate import Guess
from ....search.constraints import DesignConstraints
from ....search.task import Cost, Outcome, Task
from ....systems.forms import discounted
from ....systems.lists import for_each
from ....systems.network import sparse_closed_loop
from ....systems.plant import require_channels
from ....systems.statespace import StateSpace
from ...backend import Backend
from ...request import Request
from .descent import SampledCost
from .refining import RefiningSolver
from .stabilizing import StabilizingSolver
from .verdict import SampledVerdict

#: The number of the block of probes that estimates the centralized cost. The search does not use it.
CENTRALIZED_BLOCK = 1


@dataclass(frozen=True)
class SampledBackend(Backend):
    """The backend for networks. A point of its search is the row of the gain's free entries."""

    method: ClassVar[str] = "sampled"
    has_sparse_gain: bool = True

    def task(self, request: Request) -> Task:
        quadratics = _quadratics(request)
        geometries = tuple(quadratic.geometry for quadratic in quadratics)
        mask = geometries[0].mask
        set_aside = tuple(mode for geometry in geometries for mode in geometry.network.set_aside)
        design_problem = NetworkDesignProblem(
            request.plain_plants, 0, mask.rows, set_aside, geometries=geometries
        )
        cost = SampledCost(design_problem, quadratics, _constraints(request, mask), request)
        return Task(cost, _guesses, StabilizingSolver if cost.margin_is_goal else RefiningSolver, grows=False)

    def gain(self, cost: Cost, K: Array) -> Sparse:
        return _mask_of(cost).gain(K)

    def direction(self, cost: Cost, V: Array) -> Sparse:
        return _mask_of(cost).matrix(V)

    def estimated_bound(self, cost: Cost, outcome: Outcome) -> tuple[float, float] | None:
        if cost.margin_is_goal:
            return None
        bounds = []
        with one_thread():
            for estimate in cast(SampledVerdict, outcome.verdict).estimates:
                found = centralized_saving(estimate.term, outcome.gain, CENTRALIZED_BLOCK)
                estimate.term.gains.release()
                if found is None:
                    return None
                bounds.append((estimate.value - found[0], math.hypot(estimate.error, found[1])))
        return max(bounds) if cost.over == "worst" else tuple(np.mean(bounds, axis=0).tolist())

    def node_costs(self, cost: Cost, outcome: Outcome, index: int) -> tuple[Array, Array]:
        term = cast(SampledVerdict, outcome.verdict).estimates[index].term
        found = node_costs(term, outcome.gain)
        term.gains.release()
        return found

    def closed_loop(self, cost: Cost, K: Array, index: int) -> StateSpace:
        return sparse_closed_loop(cost.reported_plant(index), self.gain(cost, K))


def _quadratics(request: Request) -> list[NetworkCost]:
    """The cost of each plant, without the modes that it may set aside. All have one mask and one walk."""
    plants = request.plain_plants
    given = [for_each(name, getattr(request, name), len(plants)) for name in ("Q", "R", "N", "covariance")]
    quadratics: list[NetworkCost] = []
    for plant, *weights in zip(plants, *given, strict=True):
        Q, R, N, covariance = cast(list[MatrixLike], weights)
        first = quadratics[0].geometry if quadratics else None
        structure = request.structure if first is None else cast(MatrixLike, first.mask)
        walk = None if first is None else first.walk
        geometry = NetworkGeometry.of(discounted(plant, request.discount), structure, covariance, walk)
        if request.goal == "design_lqr":
            quadratic = regulator_cost(geometry, Q, R, N)
        elif request.goal == "design_h2":
            require_channels(plant, request.goal)
            quadratic = squared_h2_cost(geometry, plant)
        else:
            quadratic = neutral_cost(geometry)
        if request.set_aside or not quadratic.misses_no_mode:
            geometry = geometry.without_fixed_modes(None if request.set_aside else quadratic.exposure)
        if first is not None and geometry.mask is not first.mask:
            raise Unsuited(
                "the networks of a list must share the marginal modes that the gain has to ignore; "
                "design for them one at a time, or use method='dense'"
            )
        quadratics.append(replace(quadratic, geometry=geometry))
    return quadratics


def _mask_of(cost: Cost) -> SparseMask:
    return cast(SampledCost, cost).design_problem.mask


def _constraints(request: Request, mask: SparseMask) -> DesignConstraints:
    """The bounds on the row of free entries, and the target of the quadratic cost."""
    bounds = as_pair(request.bounds, mask.shape)
    if isinstance(bounds, tuple | list) and len(bounds) == 2:
        bounds = mask.bounds(*bounds)
    box = as_box(bounds, mask.rows)
    if box is not None and not isinstance(request.options.optimizer, SQP | None):
        raise Unsuited("a network's bounds are kept by SQP; leave optimizer out")
    is_squared = request.goal == "design_h2" and request.target > 0
    return DesignConstraints(box, request.margin, target=request.target**2 if is_squared else request.target)


def _guesses(cost: SampledCost) -> Iterator[Guess]:
    """No feedback, and then random gains."""
    draw = Guess("plain draw", cost.design_problem.geometries[0].random_row)
    zero = Guess.fixed("zero", cost.design_problem.structure.offset)
    return itertools.chain([zero], itertools.repeat(draw))
