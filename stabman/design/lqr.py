"""Structured and output-feedback LQR design."""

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
    """A stabilizing controller that locally minimizes the expected ``x'Qx + 2 x'Nu + u'Ru``.

    Parameters
    ----------
    plant : Plant, or a list of them
        A list asks for one controller that serves them all. The plant may also be noisy, a `JumpPlant`
        or a `PeriodicPlant`. The gain then has the shape ``(modes, m, p)``, and each weight may be a list.
    over : {"worst", "mean"}
        Which of their costs to minimize. The mean of H2 norms is their root mean square.
    Q, R, N, covariance : array_like
        The weights (a number or a vector stands for a diagonal matrix), and the covariance of the
        initial state (the identity by default).
        With a list of plants, each may be a list of matrices too. A controller's own state starts at zero.
    max_input_energy : float, optional
        A limit on the expected sum or integral of ``u'u``, which is ``trace(K C Y C' K')``.
    structure : Structure or boolean array, optional
        Of K, or of ``[[Dk, Ck], [Bk, Ak]]``.
    order : int
        The controller's number of states; `strictly_proper` sets its Dk to zero.
    bounds : (low, high), optional
        On the entries of the gain: numbers, arrays like it, or None. They are met exactly.
    margin : float
        The least `Design.stability_margin`: a decay rate, or one minus the spectral radius.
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
        One of ours or of pymanopt's, for each start. `SQP` goes on from its end if that breaks a limit.
    starts : int, optional
        By default one if `initial` is given, and otherwise more for as long as they find other minima.
    seed : int, Generator or None
        For the random starts.
    max_time : float, optional
        Seconds, after which the best design so far is returned.
    n_jobs : int, optional
        joblib workers for the starts.
    progress : bool
        Show a progress bar.
    callback : callable, optional
        Gets each `Iteration` of each start, and ends the design by returning True.
    accuracy : float
        For a network, whose cost is sampled: the relative excess over the local optimum to aim for.
    discount : float, optional
        A factor in (0, 1] for each step, or for each unit of time. The design then need not be stable.
    horizon : int, optional
        In discrete time, the number of steps, each with its own gain. `terminal` weights the last state.
    common_gain : bool
        One gain for all the modes or steps.
    method : {"dense", "moments", "low-rank", "reduced", "sampled"}, optional
        By default the quickest one that suits the plant and serves the keywords; `Design.method` names it.
        A sparse plant of up to 5000 states is made dense if no sparse method serves.

    Raises
    ------
    StabilizationError
        If no stabilizing controller is found.
    InfeasibleError
        If none is found that meets the limits.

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
