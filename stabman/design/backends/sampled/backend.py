"""The backend of a network: a sparse static gain, on a cost that is sampled."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, cast

import numpy as np

from ....checks import Array, MatrixLike, Sparse
from ....costs.network.weights import neutral_cost, regulator_cost, squared_h2_cost
from ....errors import Unsuited
from ....geometry.network.gains import NetworkGeometry
from ....geometry.network.mask import SparseMask
from ....geometry.network.problem import NetworkDesignProblem
from ....optimizers.box import as_box, as_pair
from ....optimizers.sqp.optimizer import SQP
from ....search.candidate import Guess
from ....search.constraints import DesignConstraints
from ....search.task import Cost, Task
from ....systems.forms import discounted
from ....systems.network import sparse_closed_loop
from ....systems.plant import require_channels
from ....systems.statespace import StateSpace
from ...backend import Backend
from ...request import Request
from .descent import SampledCost
from .refining import RefiningSolver
from .stabilizing import StabilizingSolver

#: A random start moves the poles by about this share of the network's rate.
DRAW_SIZE = 0.3


@dataclass(frozen=True)
class SampledBackend(Backend):
    """A point of its search is the row of the gain's free entries."""

    method: ClassVar[str] = "sampled"
    has_sparse_gain: bool = True

    def task(self, request: Request) -> Task:
        (plant,) = request.plain_plants
        Q, R, N, covariance = cast(list[MatrixLike], [request.Q, request.R, request.N, request.covariance])
        geometry = NetworkGeometry.of(discounted(plant, request.discount), request.structure, covariance)
        design_problem = NetworkDesignProblem((plant,), 0, geometry.mask.rows, geometry=geometry)
        if request.goal == "design_lqr":
            quadratic = regulator_cost(geometry, Q, R, N)
        elif request.goal == "design_h2":
            require_channels(plant, request.goal)
            quadratic = squared_h2_cost(geometry, plant)
        else:
            quadratic = neutral_cost(geometry)
        cost = SampledCost(design_problem, quadratic, _constraints(request, geometry.mask), request)
        return Task(cost, _guesses, StabilizingSolver if cost.margin_is_goal else RefiningSolver, grows=False)

    def gain(self, cost: Cost, K: Array) -> Sparse:
        return _mask_of(cost).gain(K)

    def direction(self, cost: Cost, V: Array) -> Sparse:
        return _mask_of(cost).matrix(V)

    def closed_loop(self, cost: Cost, K: Array, index: int) -> StateSpace:
        return sparse_closed_loop(cost.reported_plant(index), self.gain(cost, K))


def _mask_of(cost: Cost) -> SparseMask:
    return cast(SampledCost, cost).design_problem.geometry.mask


def _constraints(request: Request, mask: SparseMask) -> DesignConstraints:
    """The bounds on the row of free entries, and the target of the quadratic cost."""
    bounds = as_pair(request.bounds, mask.shape)
    if isinstance(bounds, tuple | list) and len(bounds) == 2:
        bounds = mask.bound(bounds[0]), mask.bound(bounds[1])
    box = as_box(bounds, mask.rows)
    if box is not None and not isinstance(request.options.optimizer, SQP | None):
        raise Unsuited("a network's bounds are kept by SQP; leave optimizer out")
    is_squared = request.goal == "design_h2" and request.target > 0
    return DesignConstraints(box, request.margin, target=request.target**2 if is_squared else request.target)


def _guesses(cost: SampledCost) -> Iterator[Guess]:
    """No feedback, and then random gains."""
    draw = Guess("plain draw", partial(_draw, cost.design_problem.geometry))
    zero = Guess.fixed("zero", cost.design_problem.structure.offset)
    return itertools.chain([zero], itertools.repeat(draw))


def _draw(geometry: NetworkGeometry, random: np.random.Generator) -> Array:
    network = geometry.network
    rows, columns = geometry.mask.positions
    drives = abs(network.B).T @ (1 / network.masses)
    strengths = (drives * geometry.mask.widths)[rows] * abs(network.C).sum(axis=1)[columns]
    sizes = DRAW_SIZE * network.rate / np.where(strengths > 0, strengths, np.inf)
    return (sizes * random.standard_normal(len(rows)))[None]
