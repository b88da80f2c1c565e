"""Fixed-structure H-infinity design."""

from __future__ import annotations

from ..checks import Seed
from ..costs.combined import Over
from ..geometry.structure import StructureLike
from ..optimizers.base import Callback, OptimizerLike
from ..optimizers.box import BoundsLike
from ..optimizers.constraints import Constraints
from ..systems.dynamic import ControllerLike
from ..systems.plant import Plants
from .request import Method, checked_request
from .result import Design
from .router import designed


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
    method: Method | None = None,
) -> Design:
    r"""Design a stabilizing controller that locally minimizes the H-infinity norm from w to z.

    .. math:: \|T\|_\infty = \sup_\omega \bar\sigma\big(T(i \omega)\big)

    `SQP` descends from Riccati designs, from the design of one order less and from random draws. The search
    goes on while these starts keep finding other minima. A large sparse plant is replaced by reduced models,
    which are refined until the plant itself agrees with them.

    Parameters
    ----------
    plant : Plant, or a list of them
        The plant, with the channels ``B1`` and ``C1``. A list asks for one controller that serves them all.
    coarse : list of Plant, optional
        Cheaper models of the plant, the coarsest first. `RestartedMultiFidelity` and
        `ApproximateMultiFidelity` use them as levels; otherwise each one's design starts the next.
    over, structure, order, strictly_proper
        Which cost of a list counts, and the controller's form, as in `design_lqr`.
    bounds, margin, constraints, target
        The limits, as in `design_lqr`.
    initial, optimizer, starts, seed, max_time, n_jobs, progress, callback, method
        The settings of the search, as in `design_lqr`.

    Returns
    -------
    Design
        The controller. Its `cost` is the norm on the given plant.

    Raises
    ------
    StabilizationError
        If no stabilizing controller is found.
    InfeasibleError
        If none is found that meets the limits.
    InputError
        If the plant lacks w or z.

    See Also
    --------
    design_h2, hinf_norm
    tune : The same search on a block diagram with several requirements.

    Examples
    --------
    >>> plant = stabman.Plant([[0, 1], [-1, 0]], B=[0, 1], C=[0, 1]).with_lqg_channels()
    >>> print(f"{stabman.design_hinf(plant).cost:.3f}")
    1.414
    """
    return designed(checked_request("design_hinf", **locals()))
