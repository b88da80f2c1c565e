"""A stabilizing controller, with no cost in mind."""

from ..checks import Seed
from ..geometry.structure import StructureLike
from ..optimizers.base import Callback, OptimizerLike
from ..optimizers.box import BoundsLike
from ..systems.dynamic import ControllerLike
from ..systems.lists import AnyPlants
from .request import Method, checked_request
from .result import Design
from .router import designed


def stabilize(
    plant: AnyPlants,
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
    method: Method | None = None,
    set_aside: bool = False,
) -> Design:
    """The first controller found whose `Design.stability_margin` is above `margin`.

    The plant is shifted until the gain stabilizes it, and shifted back as regulator steps (by
    `optimizer`) make room; if that stalls, `SQP` minimizes the abscissa itself. The design's cost is
    the spectral abscissa, or the spectral radius; for a plant with noise or modes, that of the root
    of its second moments. The other keywords are those of `design_lqr`.

    With `set_aside`, the modes on the stability boundary that no gain moves are left out, as the mean of a
    consensus problem is. `Design.set_aside` lists them, and the margin is that of the other modes.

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
    return designed(checked_request("stabilize", **locals()))
