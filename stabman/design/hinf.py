"""Fixed-structure H-infinity design."""

from ..checks import Seed
from ..costs.combined import Over
from ..costs.peak.hinf import exact_hinf_problem
from ..geometry.design_problem import as_design_problem
from ..geometry.structure import StructureLike
from ..optimizers.base import Callback, OptimizerLike
from ..optimizers.box import BoundsLike
from ..optimizers.constraints import Constraints
from ..optimizers.nonsmooth.multi_fidelity import MultiFidelity
from ..search.constraints import as_design_constraints
from ..search.fidelity.hierarchy import as_levels, search_in_turn, search_levels
from ..search.fidelity.reduction import search_any_size
from ..search.options import as_options
from ..search.stability.hidden_modes import without_hidden_channel_modes
from ..systems.dynamic import ControllerLike
from ..systems.plant import Plants, require_channels
from .criteria.criterion import design_task
from .criteria.hinf_norm import HinfNorm
from .result import Design, delivered


def design_hinf(
    plant: Plants,
    *,
    coarse: Plants | None = None,
    over: Over = "worst",
    structure: StructureLike | None = None,
    order: int = 0,
    strictly_proper: bool = False,
    bounds: BoundsLike | None = None,
    margin: float = 0,
    constraints: Constraints | None = None,
    target: float | None = None,
    initial: ControllerLike | None = None,
    optimizer: OptimizerLike | None = None,
    starts: int | None = None,
    seed: Seed = 0,
    max_time: float | None = None,
    n_jobs: int | None = None,
    progress: bool = False,
    callback: Callback | None = None,
) -> Design:
    """A stabilizing controller that locally minimizes the H-infinity norm from w to z.

    `SQP` descends from Riccati designs, from the design of one order less and from random draws. The search
    goes on while these starts keep finding other minima. A large sparse plant is replaced by reduced models,
    which are refined until the plant itself agrees with them.

    Parameters
    ----------
    coarse : list of Plant, optional
        Cheaper models of the plant, the coarsest first. `RestartedMultiFidelity` and
        `ApproximateMultiFidelity` use them as levels; otherwise each one's design starts the next.
    **others
        Those of `design_lqr`.

    Examples
    --------
    >>> plant = stabman.Plant([[0, 1], [-1, 0]], B=[0, 1], C=[0, 1]).with_lqg_channels()
    >>> print(f"{stabman.design_hinf(plant).cost:.3f}")
    1.414
    """
    options = as_options(initial, optimizer, starts, seed, max_time, n_jobs, progress, callback)
    design_problem = as_design_problem(plant, structure, order, strictly_proper)
    for each in design_problem.given:
        require_channels(each, "design_hinf")
    design_constraints = as_design_constraints(design_problem, bounds, margin, constraints, target)
    cost = HinfNorm(
        design_problem if coarse else without_hidden_channel_modes(design_problem), over, design_constraints
    )
    task = design_task(cost)
    if coarse is None and not isinstance(optimizer, MultiFidelity):
        return delivered(task.cost, search_any_size(task, options))
    levels = as_levels([] if coarse is None else coarse, design_problem)
    if not isinstance(optimizer, MultiFidelity):
        return delivered(task.cost, search_in_turn(task, levels, options))
    problems = [exact_hinf_problem(level, design_problem.structure) for level in levels]
    return delivered(task.cost, search_levels(task, levels[0], problems, options))
