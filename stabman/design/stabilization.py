"""A stabilizing controller, with no cost in mind."""

from ..checks import Seed, as_positive
from ..errors import InputError, StabilizationError
from ..geometry.setting import as_setting
from ..geometry.structure import StructureLike
from ..optimizers.base import Callback, OptimizerLike
from ..search.options import as_options
from ..search.reduction import search_any_size
from ..search.stabilizing import stabilizing_task
from ..search.trajectory import STOPS
from ..systems.dynamic import ControllerLike
from ..systems.plant import Plants
from .result import Design, delivered


def stabilize(
    plant: Plants,
    *,
    margin: float = 0,
    structure: StructureLike | None = None,
    order: int = 0,
    strictly_proper: bool = False,
    initial: ControllerLike | None = None,
    optimizer: OptimizerLike | None = None,
    starts: int | None = None,
    seed: Seed = 0,
    max_time: float | None = None,
    n_jobs: int | None = None,
    progress: bool = False,
    callback: Callback | None = None,
) -> Design:
    """The first controller found whose `Design.stability_margin` is above `margin`.

    The plant is shifted until the gain stabilizes it, and shifted back as regulator steps (by
    `optimizer`) make room; if that stalls, BFGS minimizes the abscissa itself. The design's cost is
    the spectral abscissa, or the spectral radius. The other keywords are those of `design_lqr`.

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
    setting, margin = (
        as_setting(plant, structure, order, strictly_proper),
        as_positive("margin", margin, zero=True),
    )
    if setting.given[0].dt and margin >= 1:
        raise InputError(
            f"margin is one minus the spectral radius in discrete time; expected below 1, not {margin}"
        )
    task = stabilizing_task(setting, margin)
    design = delivered(task.cost, search_any_size(task, options))
    if not design.converged and design.status not in STOPS:
        raise StabilizationError(
            f"no controller with a margin of {margin:g} was found; "
            f"the best has {design.stability_margin:.6g}. "
            "Try a smaller margin, more starts, a higher order or a freer structure"
        )
    return design
