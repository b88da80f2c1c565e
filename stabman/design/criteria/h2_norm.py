"""The H2 norm as a design's criterion."""

import math
from collections.abc import Sequence
from dataclasses import replace

from ...caching import lazy
from ...checks import Array, is_definite
from ...costs.combined import combined
from ...costs.evaluation import Root
from ...costs.problem import GainProblem
from ...costs.quadratic.h2 import SquaredH2, h2_cost
from ...errors import StabilizationError
from ...geometry.realizations import generic_gain
from ...geometry.structure import Structure, lies_on
from ...linalg.dense import inner
from ...linalg.equations.riccati import regulator
from ...search.starts.regulators import channel_weights, from_full_order
from ...systems.dynamic import ControllerLike, gain_of
from ...systems.forms import plant_of, realization_of
from ...systems.loop import Loop
from ...systems.norms.dense import dense_h2_norm
from ...systems.reduction.sparse_loop import SparseLoop
from ...systems.synthesis import lqg_controller
from .criterion import Criterion, has_digits

#: A norm below this counts as zero.
NEGLIGIBLE = 1e-4


class H2Norm(Criterion):
    """The H2 norm, on a structure that keeps it finite."""

    name = "H2"
    reducible = True
    most_iterations = 3000
    #: The user's structure, if that leaves free some entries which would make the norm infinite.
    requested: Structure | None = None

    def as_start(self, initial: ControllerLike) -> Array:
        """A start is projected onto the gains whose norm is finite."""
        if self.requested is None:
            return super().as_start(initial)
        K = (self.design_problem.whole or self.design_problem).with_structure(self.requested).as_gain(initial)
        return self.design_problem.structure.project(K)

    def explained(self, error: StabilizationError) -> StabilizationError:
        if self.requested is None:
            return super().explained(error)
        left = self.design_problem.structure.dimension
        return StabilizationError(
            f"a finite H2 norm needs D11 - D12 K D21 = 0, which leaves {left} of {self.requested.dimension} "
            f"entries free (a higher order leaves more). With those, {error}"
        )

    def build_problem(self) -> GainProblem:
        return combined(self._problems, self.over)

    @lazy
    def _problems(self) -> list[GainProblem]:
        sets = self.design_problem.balanced_sets()
        return [GainProblem(gains, h2_cost(gains), smooth=True) for gains in sets]

    def sparse_value(self, loop: SparseLoop) -> float:
        return loop.h2_norm()

    def values(self, K: Array) -> list[float]:
        return [_norm(loop) for loop in self.design_problem.loops(K)]

    def has_digits(self, K: Array) -> bool:
        """A norm that is nearly zero is judged beside `NEGLIGIBLE`, as no cancellation is exact."""
        found = self.problem.evaluate(K)
        return has_digits(found, NEGLIGIBLE) and super().has_digits(K)

    def accurate(self, K: Array) -> bool:
        """Whether three ways to the norm agree. At high gain it is a small difference of large terms."""
        for problem, cost in zip(self._problems, self.values(K), strict=True):
            found = problem.evaluate(K)
            if not isinstance(found, Root) or not isinstance(found.squared, SquaredH2):
                return False
            error = max(found.squared.discrepancy, abs(found.value**2 - cost**2), found.squared.cancellation)
            if not error <= 1e-6 * max(cost, NEGLIGIBLE) ** 2:
                return False
        return True

    def optimum(self) -> Array | None:
        design_problem = self.design_problem
        plant = realization_of(design_problem.given[0])
        if len(design_problem.given) > 1 or design_problem.order < len(plant.A):
            return None
        controller = lqg_controller(plant, direct=not self._lacks_direct_term())
        K = None if controller is None else from_full_order(design_problem, controller)
        if (
            K is not None
            and lies_on(design_problem.structure, K)
            and self.admits(design_problem.structure.project(K))
        ):
            return design_problem.structure.project(K)
        return None

    def total(self, values: Sequence[float]) -> float:
        if self.over == "mean":
            return math.sqrt(super().total([value**2 for value in values]))
        return max(values)

    def plant_bound(self, index: int) -> float | None:
        given = self.design_problem.given[index]
        plant = realization_of(given)
        if not plant.has_sensor_noise and is_definite(plant.C.T @ plant.C):  # in effect, state feedback
            best = regulator(plant.A, plant.B, *channel_weights(plant, 0.0).control, plant.domain)
            return best and math.sqrt(
                max(inner(best.value @ plant.B1, plant.B1), 0) + inner(plant.D11, plant.D11)
            )
        if (controller := lqg_controller(plant, direct=not self._lacks_direct_term())) is None:
            return None
        ideal = plant_of(replace(plant, D=0 * plant.D), given.dt)
        cost = _norm(
            replace(self.design_problem, given=(ideal,), order=len(plant.A)).loops(gain_of(*controller[:4]))[
                0
            ]
        )
        return cost if cost < math.inf else None

    def _lacks_direct_term(self) -> bool:
        structure = self.design_problem.structure
        m, p = self.design_problem.given[0].D.T.shape
        return bool(self.design_problem.order) and not generic_gain(structure)[:m, :p].any()


def _norm(loop: Loop) -> float:
    if loop.defined:
        return dense_h2_norm(loop.F, loop.B1, loop.C1, loop.clean_D11, loop.domain)
    return math.inf
