"""Fixed-structure H2 design."""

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
    method: Method | None = None,
) -> Design:
    r"""Design a stabilizing controller that locally minimizes the H2 norm from w to z.

    .. math:: \|T\|_2^2 = \frac{1}{2 \pi} \int \operatorname{trace} T(i \omega)^* T(i \omega) \; d\omega

    In continuous time a finite norm needs ``D11 - D12 K D21 = 0``. That is imposed beside the structure, and
    a start is projected onto it.

    Parameters
    ----------
    plant : Plant, or a list of them
        The plant, with the channels ``B1`` and ``C1``. A list asks for one controller that serves them all.
    over, structure, order, strictly_proper
        Which cost of a list counts, and the controller's form, as in `design_lqr`.
    bounds, margin, constraints, target
        The limits, as in `design_lqr`.
    initial, optimizer, starts, seed, max_time, n_jobs, progress, callback, accuracy, method
        The settings of the search, as in `design_lqr`.

    Returns
    -------
    Design
        The controller. Its `cost` is the norm, and not its square.

    Raises
    ------
    StabilizationError
        If no stabilizing controller is found.
    InfeasibleError
        If none is found that meets the limits.
    InputError
        If the plant lacks w or z, or no gain of the structure gives a finite norm.

    See Also
    --------
    design_hinf, design_lqr, h2_norm, Plant.with_lqg_channels

    Examples
    --------
    >>> plant = stabman.Plant([[0, 1], [-1, 0]], B=[0, 1], C=[0, 1]).with_lqg_channels()
    >>> print(f"{stabman.design_h2(plant, order=2).cost:.4f}")
    1.4142
    """
    return designed(checked_request("design_h2", **locals()))
