"""Fixed-structure H2 design."""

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
    """A stabilizing controller that locally minimizes the H2 norm from w to z.

    In continuous time a finite norm needs ``D11 - D12 K D21 = 0``. That is imposed beside the
    structure, and a start is projected onto it. The keywords are those of `design_lqr`.

    Examples
    --------
    >>> plant = stabman.Plant([[0, 1], [-1, 0]], B=[0, 1], C=[0, 1]).with_lqg_channels()
    >>> print(f"{stabman.design_h2(plant, order=2).cost:.4f}")
    1.4142
    """
    return designed(checked_request("design_h2", **locals()))
