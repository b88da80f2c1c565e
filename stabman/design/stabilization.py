"""A stabilizing controller, with no cost in mind."""

from ..checks import Seed
from ..geometry.moments.problem import Timing, any_design_problem
from ..geometry.network.gains import NetworkGeometry
from ..geometry.structure import StructureLike
from ..optimizers.base import Callback, OptimizerLike
from ..optimizers.box import BoundsLike
from ..optimizers.result import Status
from ..search.constraints import as_design_constraints
from ..search.fidelity.reduction import search_any_size
from ..search.network.stabilizing import neutral_cost
from ..search.options import as_options
from ..search.stability.stabilizing import stabilizing_task
from ..systems.dynamic import ControllerLike
from ..systems.matrices import is_large
from ..systems.moments.plants import ModalPlant
from ..systems.network import has_many_ports
from ..systems.plant import Plant, Plants
from .network import require_plain, stabilize_network
from .result import Design, delivered


def stabilize(
    plant: Plants | ModalPlant,
    *,
    margin: float = 0,
    structure: StructureLike | None = None,
    order: int = 0,
    strictly_proper: bool = False,
    bounds: BoundsLike | None = None,
    initial: ControllerLike | None = None,
    optimizer: OptimizerLike | None = None,
    starts: int | None = None,
    seed: Seed = 0,
    max_time: float | None = None,
    n_jobs: int | None = None,
    progress: bool = False,
    callback: Callback | None = None,
    common_gain: bool = False,
) -> Design:
    """The first controller found whose `Design.stability_margin` is above `margin`.

    The plant is shifted until the gain stabilizes it, and shifted back as regulator steps (by
    `optimizer`) make room; if that stalls, `SQP` minimizes the abscissa itself. The design's cost is
    the spectral abscissa, or the spectral radius; for a plant with noise or modes, that of the root
    of its second moments. The other keywords are those of `design_lqr`.

    Raises
    ------
    StabilizationError
        If no such controller is found. It names the mode at fault, or the best margin reached.

    Examples
    --------
    >>> plant = stabman.Plant([[0, 1], [0, 0]], B=[0, 1])  # a double integrator
    >>> stabman.stabilize(plant, margin=0.5).stability_margin >= 0.5
    True
    """
    options = as_options(initial, optimizer, starts, seed, max_time, n_jobs, progress, callback)
    if isinstance(plant, Plant) and is_large(plant.A) and has_many_ports(plant):
        require_plain(**{"a controller with states": order or strictly_proper})
        return stabilize_network(
            plant, neutral_cost(NetworkGeometry.of(plant, structure)), options, bounds, margin
        )
    design_problem = any_design_problem(
        plant, structure, order, strictly_proper, Timing(common_gain=common_gain)
    )
    task = stabilizing_task(design_problem, as_design_constraints(design_problem, bounds, margin))
    found = search_any_size(task, options)
    if found.status is Status.MAX_TIME and all(limit.met for limit in found.limits if limit.name != "margin"):
        return Design(task.cost, found)
    return delivered(task.cost, found)
