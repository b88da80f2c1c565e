"""A network's cost for the search, and the optimizers that suit it."""

import math
from collections.abc import Sequence

import numpy as np

from ....checks import Array
from ....costs.network.adjoint import AdiSettings, Spares
from ....costs.network.fixed import FixedSample, Term
from ....costs.network.sampled import Sampler
from ....costs.network.weights import NetworkCost
from ....costs.problem import GainProblem
from ....geometry.network.problem import NetworkDesignProblem
from ....linalg.dense import EPS, inner
from ....linalg.sparse.adi import level_of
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
#: The fraction of the cost that is left out where only its rough size matters.
ROUGH_TAIL = 1e-3
#: A gain is far too weak if ``-d log(cost) / d log(size of the gain)`` is above this.
FAR_TOO_WEAK = 0.15
MAX_RESCALINGS = 6
#: The range of one rescaling. The model has no constant term, and so underrates small factors.
FACTORS = 2.0, 10.0
#: For each design function, the name of its cost, and that cost as a power of the quadratic one.
NAMES_AND_POWERS = {"design_lqr": ("LQR", 1.0), "design_h2": ("H2", 0.5), "stabilize": ("Stabilizing", 1.0)}


def local_optimizer(
    box: Box | None, suboptimality: float, iterations: int, memory: int = MEMORY
) -> Optimizer:
    """A local optimizer that stops at a relative suboptimality of `suboptimality`."""
    if box is None:
        return BFGS(memory, tolerance=math.sqrt(2 * suboptimality), max_iterations=iterations)
    return under(SQP(tolerance=math.sqrt(2 * suboptimality), max_iterations=iterations), Limits(box))


def within(optimizer: Optimizer, box: Box | None) -> Optimizer:
    """A user's optimizer under the bounds."""
    return under(optimizer, Limits(box)) if isinstance(optimizer, SQP) else optimizer


def is_far_too_weak(sample: FixedSample, K: Array) -> bool:
    """Whether a stronger multiple of a gain would cost much less."""
    return -inner(sample(K).gradient, K) > FAR_TOO_WEAK * sample(K).value


def rescaled(sample: FixedSample, K: Array, box: Box | None) -> Array:
    """A gain that is far too weak, multiplied by the number that about minimizes the cost.

    There the cost goes as ``a / factor + b factor``, which is much steeper than the model of the Hessian.
    Steps in all entries would be short, and would multiply the noise of the probes from node to node.
    """
    for _ in range(MAX_RESCALINGS if box is None else 0):
        if not is_far_too_weak(sample, K):
            break
        here = sample(K)
        slope = inner(here.gradient, K)
        best = math.sqrt((here.value - slope) / max(here.value + slope, EPS * here.value))
        factor = float(np.clip(best, *FACTORS))
        if not sample(factor * K).value < here.value:
            break
        K = factor * K
    return K


class SampledCost(Cost):
    """A network's quadratic cost, or its growth. The search aims at the relative suboptimality `accuracy`."""

    design_problem: NetworkDesignProblem

    def __init__(
        self,
        design_problem: NetworkDesignProblem,
        quadratics: Sequence[NetworkCost],
        design_constraints: DesignConstraints,
        request: Request,
    ) -> None:
        super().__init__(design_problem, request.over, design_constraints)
        self.name, self.power = NAMES_AND_POWERS[request.goal]
        self.margin_is_goal = request.goal == "stabilize"
        self.quadratics = quadratics
        self.accuracy = request.accuracy / self.power
        self.discount = request.discount
        self.entropy = request.options.entropy
        self._n_jobs = request.options.n_jobs

    @property
    def margin_shift(self) -> float:
        """The shift under which a discounted loop is stable if the real one has the wanted margin."""
        margin = self.design_constraints.margin
        if not margin:
            return 0.0
        if self.design_problem.dt:
            return (1 - margin) * math.sqrt(self.discount) - 1
        return math.log(self.discount) / 2 - margin

    def terms(self) -> list[Term]:
        """The cost of each plant on its first block of probes. They share a new work space."""
        spares = Spares()
        return [
            Term(
                Sampler(quadratic, self.entropy, self._n_jobs, spares),
                AdiSettings(np.float64, level_of(quadratic.rate), ROUGH_TAIL),
            )
            for quadratic in self.quadratics
        ]

    def admits(self, K: Array) -> bool:
        return all(term.changed(shift=self.margin_shift).gains.admits(K) for term in self.terms())

    def build_problem(self) -> GainProblem:
        return FixedSample(self.terms()).problem

    def values(self, K: Array) -> list[float]:
        return [term.value(K) for term in self.terms()]

    def effort(self) -> Effort:
        return Effort(starts=1, unseen=1.0, budget=0.0, round_steps=0)
