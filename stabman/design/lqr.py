"""Structured and output-feedback LQR design."""

from __future__ import annotations

from ..checks import MatrixLike, Seed
from ..costs.combined import Over
from ..geometry.structure import StructureLike
from ..optimizers.base import Callback, OptimizerLike
from ..optimizers.box import BoundsLike
from ..optimizers.constraints import Constraints
from ..systems.dynamic import ControllerLike
from ..systems.lists import AnyPlants, PerPlant
from .request import Method, checked_request
from .result import Design
from .router import designed


def design_lqr(
    plant: AnyPlants,
    Q: PerPlant,
    R: PerPlant,
    *,
    N: PerPlant | None = None,
    covariance: PerPlant | None = None,
    max_input_energy: float | None = None,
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
    discount: float | None = None,
    horizon: int | None = None,
    terminal: MatrixLike | None = None,
    common_gain: bool = False,
    method: Method | None = None,
) -> Design:
    r"""Design a stabilizing controller that locally minimizes the linear-quadratic cost.

    .. math:: J(K) = \mathbb{E} \int_0^\infty x^T Q x + 2 x^T N u + u^T R u \; dt, \qquad u = -K y

    In discrete time the integral is a sum. Without a structure, and with the whole state measured, the result
    is the Riccati gain. No stabilizing start is needed.

    Parameters
    ----------
    plant : Plant, or a list of them
        A list asks for one controller that serves them all. The plant may also be noisy, a `JumpPlant` or a
        `PeriodicPlant`. The gain then has the shape ``(modes, m, p)``, and each weight may be a list.
    Q, R : array_like
        The weights of the state and of the input. A number or a vector stands for a diagonal matrix. With a
        list of plants, each weight may be a list too.
    N : array_like, optional
        The cross weight.
    covariance : array_like, optional
        The covariance of the initial state; the identity by default. A controller's own state starts at zero.
    max_input_energy : float, optional
        A limit on the expected sum or integral of ``u'u``, which is ``trace(K C Y C' K')``.
    over : {"worst", "mean"}
        Which cost of a list of plants is minimized. The mean of H2 norms is their root mean square.
    structure : Structure or boolean array, optional
        The free entries of K, or of ``[[Dk, Ck], [Bk, Ak]]``. By default all are free.
    order : int
        The controller's number of states.
    strictly_proper : bool
        Whether a controller with states has ``Dk = 0``.
    bounds : (low, high), optional
        Bounds on the entries of the gain: numbers, arrays like it, or None. They are met exactly.
    margin : float
        The minimum `Design.stability_margin`: a decay rate, or one minus the spectral radius.
    constraints : list, optional
        In a pair ``(cost, limit)`` the cost stays at or under the limit. It is a problem with gains of the
        same shape, of any plant, or a function of the gain in ``autograd.numpy``. A function may return an
        array, and have kinks. For two sides or an equality, give SciPy's ``NonlinearConstraint`` of the gain,
        or its ``LinearConstraint`` of the raveled gain.
    target : float, optional
        Stop once the cost is this low, for a milder controller.
    initial : array_like, Design or system, optional
        The start. It is stabilized first if need be.
    optimizer : Optimizer, optional
        An optimizer of stabman or of pymanopt, for each start. If its result breaks a limit, `SQP` goes on.
    starts : int, optional
        The number of starts. By default it is one if `initial` is given, and otherwise grows for as long as
        the starts find other minima.
    seed : int, Generator or None
        The seed of the random starts and probes.
    max_time : float, optional
        Seconds, after which the best design so far is returned.
    n_jobs : int, optional
        The number of workers: processes for the starts, or threads for a network's probes.
    progress : bool
        Show a progress bar.
    callback : callable, optional
        A function that gets each `Iteration` of each start, and ends the design by returning True.
    accuracy : float
        On a network, the search stops when the cost is within this fraction of a local optimum.
    discount : float, optional
        A factor in (0, 1] for each step, or for each unit of time. The design then need not be stable.
    horizon : int, optional
        In discrete time, the number of steps, each with its own gain.
    terminal : array_like, optional
        The weight of the state at the end of the horizon.
    common_gain : bool
        Whether all the modes or steps share one gain.
    method : {"dense", "moments", "low-rank", "reduced", "sampled"}, optional
        By default the quickest one that suits the plant and serves the keywords; `Design.method` names it. A
        sparse plant of up to 5000 states is made dense if no sparse method serves.

    Returns
    -------
    Design
        The `gain`, its `cost` on the given plant, the `stability_margin`, and the `status` of the search.

    Raises
    ------
    StabilizationError
        If no stabilizing controller is found.
    InputError
        If an argument is malformed, or no method serves the keywords together.
    InfeasibleError
        If no stabilizing controller is found that meets the limits.

    See Also
    --------
    design_h2, design_hinf : The same search on the norms from w to z.
    design_kalman : The dual problem.
    optimal_gain : The same design, with derivatives.
    lqr_problem : The cost as a pymanopt problem.

    Examples
    --------
    >>> plant = stabman.Plant([[0, 1], [0, 0]], B=[0, 1])  # a double integrator
    >>> stabman.design_lqr(plant, np.eye(2), 1).gain.round(3)
    array([[1.   , 1.732]])
    >>> fixed = stabman.Structure.from_mask([[0, 1]], fixed=[[2, 0]])
    >>> stabman.design_lqr(plant, np.eye(2), 1, structure=fixed).gain.round(3)
    array([[2.   , 2.646]])
    """
    return designed(checked_request("design_lqr", **locals()))
