"""Fixed-structure H2 design."""

from dataclasses import replace

from ..checks import Seed
from ..costs.combined import Over
from ..costs.network.weights import squared_h2_cost
from ..costs.quadratic.feedthrough import finite_h2_structure
from ..errors import InfeasibleError, StabilizationError
from ..geometry.design_problem import as_design_problem
from ..geometry.network.gains import NetworkGeometry
from ..geometry.structure import StructureLike
from ..optimizers.base import Callback, OptimizerLike
from ..optimizers.box import BoundsLike
from ..optimizers.constraints import Constraints
from ..search.constraints import as_design_constraints
from ..search.fidelity.reduction import search_any_size
from ..search.options import as_options
from ..search.stability.hidden_modes import without_hidden_channel_modes
from ..systems.dynamic import ControllerLike
from ..systems.matrices import is_large
from ..systems.network import has_many_ports
from ..systems.plant import Plant, Plants, require_channels
from .criteria.criterion import design_task
from .criteria.h2_norm import H2Norm
from .network import as_accuracy, design_network, require_plain
from .result import Design, delivered


def design_h2(
    plant: Plants,
    *,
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
    accuracy: float = 1e-3,
) -> Design:
    """A stabilizing controller that locally minimizes the H2 norm from w to z.

    In continuous time a finite norm needs ``D11 - D12 K D21 = 0``. That is imposed beside the
    structure, and a start is projected onto it. The keywords are those of `design_lqr`.

    Examples
    --------
    >>> plant = stabman.Plant([[0, 1], [-1, 0]], B=[0, 1], C=[0, 1]).with_lqg_channels()
    >>> print(f"{stabman.design_h2(plant, order=2).cost:.4f}")
    1.4142
    """
    options = as_options(initial, optimizer, starts, seed, max_time, n_jobs, progress, callback)
    accuracy = as_accuracy(accuracy)
    if isinstance(plant, Plant) and is_large(plant.A) and has_many_ports(plant):
        require_channels(plant, "design_h2")
        require_plain(
            **{"a controller with states": order or strictly_proper}, margin=margin, constraints=constraints
        )
        sampled = squared_h2_cost(NetworkGeometry.of(plant, structure), plant)
        return design_network("H2", plant, sampled, options, bounds, accuracy, target)
    design_problem = as_design_problem(plant, structure, order, strictly_proper)
    narrowed = design_problem.structure
    for each in design_problem.given:
        require_channels(each, "design_h2")
        narrowed = finite_h2_structure(narrowed, each, design_problem.order)
    if initial is not None:
        options = replace(options, initial=narrowed.project(design_problem.as_gain(initial)))
    design_constraints = as_design_constraints(
        design_problem.with_structure(narrowed), bounds, margin, constraints, target
    )
    cost = H2Norm(
        without_hidden_channel_modes(design_problem.with_structure(narrowed)), over, design_constraints
    )
    try:
        return delivered(cost, search_any_size(design_task(cost), options))
    except StabilizationError as error:
        if narrowed.dimension == design_problem.structure.dimension or isinstance(error, InfeasibleError):
            raise
        raise StabilizationError(
            f"a finite H2 norm needs D11 - D12 K D21 = 0, which leaves {narrowed.dimension} of "
            f"{design_problem.structure.dimension} entries free (a higher order leaves more). "
            f"With those, {error}"
        ) from None
