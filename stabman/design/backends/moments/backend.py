"""The backend of plants with noise or modes, and of a horizon or a discount."""

import time
from collections.abc import Iterator
from typing import ClassVar, cast

from ....checks import Array
from ....costs.quadratic.lqr import checked_weights
from ....errors import InputError
from ....geometry.design_problem import DesignProblem
from ....geometry.moments.problem import MomentProblem, moment_problem
from ....search.constraints import DesignConstraints
from ....search.stability.stabilizing import stabilizing_task
from ....search.task import Cost, Task
from ....search.verdict import Verdict
from ....systems.moments.noise import ModalPlant
from ....systems.moments.plants import JumpPlant
from ....systems.statespace import StateSpace
from ....tables import Rows
from ...criteria.criterion import Criterion
from ...report import matrix_text, mode_rows, pole_text
from ...request import Request
from ..dense import OVERRUN, DenseBackend
from .criterion import MomentRegulation
from .starts import moment_guesses

#: The approximate seconds on one core for each step or mode, until the Riccati equations give a design.
STEP_SECONDS = 1e-4
#: The corresponding seconds until a search has a first design.
SEARCHED_STEP_SECONDS = 5e-4
#: The seconds that are granted whatever `max_time` is.
GRACE = 3.0


class MomentBackend(DenseBackend):
    """The dense backend, with the equations of the second moments in place of Lyapunov's."""

    method: ClassVar[str] = "moments"

    def design_problem(self, request: Request) -> DesignProblem:
        _require_time(request)
        return moment_problem(request.plants, request.structure, request.timing)

    def stabilizing_task(self, design_problem: DesignProblem, constraints: DesignConstraints) -> Task:
        return stabilizing_task(design_problem, constraints, moment_guesses)

    def regulation(self, request: Request, design_problem: DesignProblem) -> Criterion:
        constraints = self.constraints(request, design_problem)
        weights = checked_weights(design_problem, request.Q, request.R, request.N, request.terminal)
        moments = cast(list[Array], design_problem.covariances(request.covariance))
        cost = MomentRegulation(design_problem, weights, moments, request.over, constraints)
        cost.readouts = list(request.readouts) or cost.readouts
        cost.max_energy = request.max_input_energy
        cost.deadline = request.options.deadline
        return cost

    def plain_guesses(self, design_problem: DesignProblem) -> Iterator[Array]:
        return iter(())

    def closed_loop(self, cost: Cost, K: Array, index: int) -> StateSpace:
        if K.ndim > 2 or len(cast(MomentProblem, cost.design_problem).members[index].plant.modes) > 1:
            raise InputError(
                "a loop with several modes is no one system; use close_loop on one plant and its gain"
            )
        return super().closed_loop(cost, K, index)

    def loop_rows(self, cost: Cost, K: Array, verdict: Verdict) -> Rows:
        rows = [("gain", matrix_text(K))] if K.ndim == 2 else mode_rows(K)
        rows.append(("mean-square pole", pole_text(verdict.margin, cost.design_problem.dt)))
        if not verdict.margin > 0:
            caution = "the loop is not stable; only the discount or the horizon keeps the cost finite"
            rows.append(("caution", caution))
        return rows


def _require_time(request: Request) -> None:
    """Refuse a horizon or a period so long that `max_time` would be far overrun before any design."""
    steps = 0
    for plant in request.plants:
        modes = len(plant.modes) if isinstance(plant, ModalPlant) else 1
        steps += (request.horizon or modes) * (
            modes if request.horizon and isinstance(plant, JumpPlant) else 1
        )
    seconds = steps * (STEP_SECONDS if request.structure is None else SEARCHED_STEP_SECONDS)
    if seconds > GRACE + OVERRUN * (request.options.deadline - time.monotonic()):
        raise InputError(
            f"{steps} gains, one for each step and mode, take about {seconds:.0f} s before there is a first "
            "design, which is far more than max_time. Allow more time, or fewer steps"
        )
