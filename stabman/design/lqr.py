"""Structured and output-feedback LQR design."""

import math

from ..checks import MatrixLike, Seed, as_positive
from ..costs.combined import Over
from ..costs.quadratic.lqr import checked_weights
from ..geometry.design_problem import PerPlant
from ..geometry.moments.problem import MomentProblem, Timing, any_design_problem, require_horizon
from ..geometry.structure import StructureLike
from ..optimizers.base import Callback, OptimizerLike
from ..optimizers.box import BoundsLike
from ..optimizers.constraints import Constraints
from ..search.constraints import as_design_constraints
from ..search.multistart import multistart
from ..search.options import as_options
from ..systems.dynamic import ControllerLike
from ..systems.moments.plants import ModalPlant
from ..systems.moments.system import as_discount
from ..systems.plant import Plant, Plants
from .criteria.criterion import design_task
from .criteria.energy import with_energy_limit
from .criteria.moments import MomentRegulation
from .criteria.regulation import Regulation
from .network import as_accuracy
from .result import Design, delivered
from .sparse_lqr import LQRExtras, design_sparse_lqr, needs_sparse_lqr


def design_lqr(
    plant: Plants | ModalPlant,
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
    options = as_options(initial, optimizer, starts, seed, max_time, n_jobs, progress, callback)
    accuracy = as_accuracy(accuracy)
    timing = Timing(as_discount(discount), horizon, common_gain)
    if isinstance(plant, Plant) and timing[:2] == (1, None) and needs_sparse_lqr(plant):
        require_horizon(None, terminal)
        extras = LQRExtras(order, strictly_proper, margin, constraints, max_input_energy, bounds, target)
        return design_sparse_lqr(plant, Q, R, N, covariance, structure, extras, accuracy, options)
    design_problem = any_design_problem(plant, structure, order, strictly_proper, timing)
    require_horizon(design_problem, terminal)
    limits = as_design_constraints(design_problem, bounds, margin, constraints, target)
    most_energy = math.inf
    if max_input_energy is not None:
        most_energy = as_positive("max_input_energy", max_input_energy, zero=True, infinite=True)

    cost: Regulation
    if isinstance(design_problem, MomentProblem):
        weights = checked_weights(design_problem, Q, R, N, terminal)
        cost = MomentRegulation(
            design_problem, weights, [design_problem.covariances(covariance)], over, limits
        )
        cost.most_energy = most_energy
    else:
        cost = Regulation.checked(design_problem, Q, R, N, covariance, over, limits).without_hidden_modes()
        cost = with_energy_limit(cost, most_energy)
    return delivered(cost, multistart(design_task(cost), options))
