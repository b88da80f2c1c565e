"""A network's cost for the search, and the optimizers that suit it."""

import math

import numpy as np

from ....caching import lazy
from ....checks import Array
from ....costs.network.adjoint import Marching
from ....costs.network.one_block import OneBlock
from ....costs.network.sampled import Sampler
from ....costs.network.weights import NetworkCost
from ....costs.problem import GainProblem
from ....geometry.network.gains import NetworkSet
from ....geometry.network.problem import NetworkDesignProblem
from ....linalg.sparse.march import level_of
from ....optimizers.base import Optimizer
from ....optimizers.box import Box
from ....optimizers.limits import Limits
from ....optimizers.smooth.bfgs import BFGS
from ....optimizers.sqp.optimizer import SQP, under
from ....search.constraints import DesignConstraints
from ....search.stop_rule import Effort
from ....search.task import Cost
from ...request import Request

#: The steps that BFGS remembers. Each takes two vectors as long as the gain.
MEMORY = 6
#: The share of the cost that is left out where only its rough size matters.
ROUGH_TAIL = 1e-3
#: For each design function, the name of its cost, and that cost as a power of the quadratic one.
NAMES_AND_POWERS = {"design_lqr": ("LQR", 1.0), "design_h2": ("H2", 0.5), "stabilize": ("Stabilizing", 1.0)}


def local_optimizer(box: Box | None, excess: float, iterations: int) -> Optimizer:
    """One that ends when the cost is about this share above its least."""
    if box is None:
        return BFGS(MEMORY, tolerance=math.sqrt(2 * excess), max_iterations=iterations)
    return under(SQP(tolerance=math.sqrt(2 * excess), max_iterations=iterations), Limits(box))


def within(optimizer: Optimizer, box: Box | None) -> Optimizer:
    """A user's optimizer under the bounds."""
    return under(optimizer, Limits(box)) if isinstance(optimizer, SQP) else optimizer


class SampledCost(Cost):
    """A network's quadratic cost, or its growth. `accuracy` is the excess over the optimum to aim for."""

    design_problem: NetworkDesignProblem

    def __init__(
        self,
        design_problem: NetworkDesignProblem,
        quadratic: NetworkCost,
        design_constraints: DesignConstraints,
        request: Request,
    ) -> None:
        super().__init__(design_problem, design_constraints=design_constraints)
        self.name, self.power = NAMES_AND_POWERS[request.goal]
        self.margin_is_goal = request.goal == "stabilize"
        self.quadratic = quadratic
        self.accuracy = request.accuracy / self.power
        self.discount = request.discount
        self._sampling = request.options.entropy, request.options.n_jobs

    def sampler(self) -> Sampler:
        """A new source of probes, with work space of its own."""
        return Sampler(self.quadratic, *self._sampling)

    @lazy
    def gains(self) -> NetworkSet:
        """The gains that have the wanted margin."""
        margin = self.design_constraints.margin
        return NetworkSet(self.quadratic.geometry, self._sampling[0], range(1), shift=-margin, kept=1)

    def admits(self, K: Array) -> bool:
        return self.gains.admits(K)

    def build_problem(self) -> GainProblem:
        level = level_of(self.quadratic.geometry.network.rate)
        return OneBlock(self.sampler(), Marching(np.float64, level, ROUGH_TAIL)).problem

    def values(self, K: Array) -> list[float]:
        return [self.problem.evaluate(K).value]

    def effort(self) -> Effort:
        return Effort(starts=1, unseen=1.0, budget=0.0, round_steps=0)
