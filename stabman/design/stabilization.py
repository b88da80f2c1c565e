"""A stabilizing controller, with no cost in mind."""

from __future__ import annotations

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
    """Find a controller whose stability margin is above `margin`, with no other cost in mind.

    The plant's poles are shifted until a gain stabilizes it, and shifted back as LQR steps make room. If that
    stalls, `SQP` minimizes the spectral abscissa itself. The search ends at the first gain that has the
    margin.

    Parameters
    ----------
    plant : Plant, or a list of them
        A list asks for one controller that stabilizes them all. Noisy, jumping and periodic plants are
        stabilized in mean square.
    margin : float
        The minimum decay rate, or in discrete time one minus the largest spectral radius.
    structure, order, strictly_proper, bounds, common_gain
        The controller's form and the bounds on its entries, as in `design_lqr`.
    initial, optimizer, starts, seed, max_time, n_jobs, progress, callback, method
        The settings of the search, as in `design_lqr`. The optimizer takes the LQR steps.
    set_aside : bool
        Whether to leave out the modes on the stability boundary that no gain moves, such as the mean of a
        consensus problem. `Design.set_aside` lists them, and the margin refers to the other modes.

    Returns
    -------
    Design
        The controller. Its `cost` is the spectral abscissa or radius; with noise or modes, of the square root
        of the second moments.

    Raises
    ------
    StabilizationError
        If no such controller is found. It names the mode at fault, or the best margin reached.

    See Also
    --------
    design_lqr, abscissa_problem

    Examples
    --------
    >>> plant = stabman.Plant([[0, 1], [0, 0]], B=[0, 1])  # a double integrator
    >>> stabman.stabilize(plant, margin=0.5).stability_margin >= 0.5
    True
    """
    return designed(checked_request("stabilize", **locals()))
