"""H-infinity and LQR design for a plant that can only be simulated."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ..checks import Array, MatrixLike, Seed, as_array, as_count, as_generator, as_matrix
from ..costs.peak.simulated import Estimate, SimulatedCost
from ..costs.problem import GainProblem
from ..costs.quadratic.rollouts import Rollout, RolloutCost, Rollouts
from ..errors import InputError, NotStabilizingError
from ..geometry.sets import GainSet
from ..geometry.structure import Structure, StructureLike, as_structure, gain_on, space_of
from ..optimizers.base import Callback, Monitor, Optimizer, Run, as_monitor, as_time_limit, proceed
from ..optimizers.derivative_free.zeroth_order import ZerothOrder
from ..optimizers.objective import EvaluatedPoint, Objective, OutOfTime
from ..optimizers.result import Interrupted, Iteration, Status
from ..optimizers.smooth.stochastic import StochasticGradient
from ..search.progress import Progress
from ..systems.dynamic import HasGain
from ..systems.norms.experiments import Simulator, unstable_error
from ..tables import Rows, as_html, as_text
from .report import cost_text, matrix_text

#: The Lanczos iterations of the estimate that is reported.
FINAL_ITERATIONS = 10
#: The rollouts that give the first estimate of the metric.
FIRST_ROLLOUTS = 12
#: The fraction of the rollouts that estimate the reported cost.
FINAL_FRACTION = 0.05
#: The minimum number of those rollouts.
MIN_FINAL_ROLLOUTS = 8
#: The step, as a fraction of Newton's.
STEP = 0.4
#: The fraction of the run after which the step falls as 1/k.
STEADY_FRACTION = 0.15
#: The number of steps for a simulator that ignores the generator. Each takes the mean of many slopes.
NOISY_STEPS = 80


@dataclass(frozen=True, eq=False)
class ModelFreeDesign:
    """A gain that was found from simulations. Its cost and its stability are estimates.

    Attributes
    ----------
    gain : ndarray
        K of ``u = -K y``.
    cost : float
        The estimated cost.
    cost_error : float
        The standard error of an LQR cost. The H-infinity estimate is not random, and has 0.
    status : Status
        Why the search ended.
    simulations : int
        The number of calls of the simulator.
    history : list of Iteration
        The iterates.

    See Also
    --------
    design_lqr_model_free, design_hinf_model_free

    Examples
    --------
    >>> def rollout(K, random):  # x[k+1] = x + u from x = 1
    ...     x = (1 - K[0, 0]) ** np.arange(50)
    ...     return (1 + K[0, 0] ** 2) * x @ x, x[:, None]
    >>> stabman.design_lqr_model_free(rollout, 0.2, max_rollouts=300).simulations <= 300
    True
    """

    gain: Array
    cost: float
    status: Status
    simulations: int
    history: list[Iteration] = field(repr=False)
    cost_error: float = 0.0
    _goal: str = field(default="H-infinity", repr=False)

    @property
    def converged(self) -> bool:
        """Whether the estimated cost has settled."""
        return self.status is Status.CONVERGED

    def __str__(self) -> str:
        return as_text(*self._table())

    def _repr_html_(self) -> str:
        return as_html(*self._table())

    def _table(self) -> tuple[str, Rows]:
        return f"Model-free {self._goal} design: cost and stability are estimates from simulations", [
            (
                "estimated cost",
                cost_text(self.cost, self.cost_error) if self.cost_error else f"{self.cost:.6g}",
            ),
            ("gain", matrix_text(self.gain)),
            ("simulations", str(self.simulations)),
            ("iterations", str(len(self.history) - 1)),
            ("status", self.status),
        ]


def design_hinf_model_free(
    simulate: Callable[[Array, Array], MatrixLike],
    initial: MatrixLike | HasGain,
    n_disturbances: int,
    *,
    horizon: int,
    structure: StructureLike | None = None,
    seed: Seed = 0,
    max_time: float | None = None,
    max_simulations: int | None = 50_000,
    progress: bool = False,
    callback: Callback | None = None,
) -> ModelFreeDesign:
    """Design a gain that locally minimizes the H-infinity norm of a loop that can only be simulated.

    The norm is estimated from experiments, and its slope from pairs of nearby gains.

    Parameters
    ----------
    simulate : callable
        ``simulate(K, w)`` gives z of shape ``(horizon, outputs)`` for w of shape
        ``(horizon, n_disturbances)``, under ``u = -K y`` and from rest.
    initial : array_like or an earlier design
        A stabilizing gain.
    n_disturbances : int
        The number of entries of w.
    horizon : int
        The steps of a simulation. It should be several times as long as the closed loop takes to settle.
    structure : Structure or boolean array, optional
        The entries of the gain that are free. By default all are.
    seed : int, Generator or None
        The seed of the random numbers.
    max_time : float, optional
        Seconds, after which the best design so far is returned.
    max_simulations : int or None
        The maximum number of calls of `simulate`.
    progress : bool
        Whether to show a progress bar.
    callback : callable, optional
        A function that gets each `Iteration`, and ends the design by returning True.

    Returns
    -------
    ModelFreeDesign
        The gain, with an estimate of its norm.

    Raises
    ------
    NotStabilizingError
        If the response under the initial gain grows.
    InputError
        If `simulate` returns the wrong shape.

    See Also
    --------
    design_lqr_model_free, estimate_hinf_norm, ZerothOrder

    Examples
    --------
    >>> import scipy.signal
    >>> def simulate(K, w):  # x[k+1] = 0.8 x + u + w, and z = (x, u)
    ...     x = scipy.signal.lfilter([0, 1], [1, K[0, 0] - 0.8], w[:, 0])
    ...     return np.c_[x, -K[0, 0] * x]
    >>> print(f"{stabman.design_hinf_model_free(simulate, 0, 1, horizon=100).cost:.2f}")
    1.28
    """
    deadline = time.monotonic() + as_time_limit(max_time)
    monitor = as_monitor(callback)
    random = as_generator(seed)
    if max_simulations is None:
        budget = math.inf
    else:
        budget = as_count("max_simulations", max_simulations, 1)
    structure, K = _checked_start(initial, structure)

    def within_budget(used: int) -> None:
        if used >= budget:
            raise OutOfTime

    def within_limits(used: int) -> None:
        within_budget(used)
        objective.check_time()

    simulator = Simulator(simulate, as_count("n_disturbances", n_disturbances, 1), horizon, within_budget)
    cost = SimulatedCost(simulator)
    objective = Objective(GainProblem(GainSet(structure), cost, smooth=False), deadline)
    try:
        start = objective.start(K, finite=False)
    except OutOfTime:
        raise InputError(
            f"max_simulations={budget} is too few for a single estimate of the norm; allow more"
        ) from None
    if not isinstance(start.evaluation, Estimate):
        raise unstable_error("the loop of the initial gain")
    simulator.before_each = within_limits

    run = _watched(ZerothOrder(tolerance=2e-4, max_iterations=10_000), start, monitor, random, progress)
    status = (
        Status.MAX_SIMULATIONS if run.status is Status.MAX_TIME and simulator.count >= budget else run.status
    )
    value = run.final.cost
    pulses = start.evaluation.pulses
    try:
        if status in (Status.CONVERGED, Status.STALLED):
            final = cost(run.final.point, FINAL_ITERATIONS)
            if isinstance(final, Estimate):
                value = max(final.value, value)
                pulses = final.pulses
    except OutOfTime:
        pass  # the rougher estimate stands
    except KeyboardInterrupt:
        status = Status.INTERRUPTED
    pulses.warn_if_cut_off(stacklevel=2)
    return _delivered(ModelFreeDesign(run.final.point.copy(), value, status, simulator.count, run.history))


def design_lqr_model_free(
    rollout: Rollout,
    initial: MatrixLike | HasGain,
    *,
    structure: StructureLike | None = None,
    max_rollouts: int = 10_000,
    seed: Seed = 0,
    max_time: float | None = None,
    progress: bool = False,
    callback: Callback | None = None,
) -> ModelFreeDesign:
    r"""Design a gain that locally minimizes the mean cost of a simulator's rollouts, by the natural gradient.

    .. math:: K \leftarrow K - t\, \nabla J(K)\, \Big(\mathbb{E} \sum_k y_k y_k^T\Big)^{-1}

    The gradient comes from central differences whose two sides get the same random numbers. The measurements
    give the metric, so the steps do not depend on the units of the sensors.

    Parameters
    ----------
    rollout : callable
        ``rollout(K, random)`` runs the loop ``u = -K y`` once. It returns the cost, and the measurements of
        shape ``(steps, p)``. It should take all its randomness from the generator `random`; one that does not
        needs far more rollouts. NaN or inf in either result marks the gain as unstable.
    initial : array_like or an earlier design
        A stabilizing gain.
    structure : Structure or boolean array, optional
        The entries of the gain that are free. By default all are.
    max_rollouts : int
        The maximum number of calls of `rollout`. A run with noise uses them all, and has the status
        ``max_simulations``.
    seed, max_time, progress, callback
        As in `design_lqr`.

    Returns
    -------
    ModelFreeDesign
        Its `cost` is the mean of fresh rollouts, and `cost_error` the standard error of that.

    Raises
    ------
    NotStabilizingError
        If a rollout of the initial gain is not finite.
    InputError
        If `rollout` returns the wrong shapes, or `max_rollouts` is too few for one step.

    See Also
    --------
    design_hinf_model_free, StochasticGradient

    Examples
    --------
    >>> def rollout(K, random):  # x[k+1] = x + u, with the cost x^2 + u^2
    ...     x = random.standard_normal() * (1 - K[0, 0]) ** np.arange(50)
    ...     return (1 + K[0, 0] ** 2) * x @ x, x[:, None]
    >>> stabman.design_lqr_model_free(rollout, 0.2, max_rollouts=500).gain.round(2)
    array([[0.62]])
    """
    deadline = time.monotonic() + as_time_limit(max_time)
    monitor = as_monitor(callback)
    random = as_generator(seed)
    structure, K = _checked_start(initial, structure)
    for_each_slope = 2 * structure.dimension + 1
    least = FIRST_ROLLOUTS + 2 + 2 * for_each_slope + 2 * MIN_FINAL_ROLLOUTS
    budget = as_count("max_rollouts", max_rollouts, least)
    final_rollouts = max(int(FINAL_FRACTION * budget), MIN_FINAL_ROLLOUTS)

    rollouts = Rollouts(rollout, structure.shape, random)
    cost = RolloutCost(rollouts, space_of(structure), random)
    if not cost.start(K, FIRST_ROLLOUTS):
        raise NotStabilizingError(
            "initial is not stabilizing: one of its rollouts gave NaN or inf. Start from a gain that is"
        )
    slopes = (budget - final_rollouts - rollouts.count) // for_each_slope
    cost.batch = 1 if cost.is_repeatable else max(slopes // NOISY_STEPS, 1)
    steady = STEADY_FRACTION * slopes / cost.batch

    def within_limits(used: int) -> None:
        if used >= budget - final_rollouts:
            raise OutOfTime
        objective.check_time()

    gains = GainSet(structure)
    gains.curved = True  # the cost brings its own metric
    objective = Objective(GainProblem(gains, cost, smooth=True), deadline)
    objective.is_noisy = True
    start = objective.start(K)
    rollouts.before_each = within_limits
    optimizer = StochasticGradient(lambda k: STEP * min(1.0, steady / (k + 1)), max_iterations=budget)
    run = _watched(optimizer, start, monitor, random, progress)
    has_time = time.monotonic() <= deadline
    status = Status.MAX_SIMULATIONS if run.status is Status.MAX_TIME and has_time else run.status

    rollouts.before_each = lambda used: None
    is_cut_short = status in (Status.MAX_TIME, Status.INTERRUPTED)
    count = min(MIN_FINAL_ROLLOUTS if is_cut_short else final_rollouts, budget - rollouts.count)
    K = run.final.point.copy()
    values = np.array([rollouts.run(K, rollouts.new_seed())[0] for _ in range(count)])
    if not np.isfinite(values).all():
        raise NotStabilizingError(
            "a rollout of the gain that was learnt gave NaN or inf. Allow more rollouts, or longer ones"
        )
    error = float(values.std(ddof=1)) / math.sqrt(count)
    return _delivered(
        ModelFreeDesign(K, float(values.mean()), status, rollouts.count, run.history, error, "LQR")
    )


def _checked_start(initial: MatrixLike | HasGain, structure: StructureLike | None) -> tuple[Structure, Array]:
    """The structure and the first gain. Without a plant, only these tell the gain's shape."""
    K = as_array("initial", getattr(initial, "gain", initial))
    given = getattr(structure, "shape", ()) if K.ndim < 2 else ()
    structure = as_structure(structure, given if len(given) == 2 else as_matrix("initial", K).shape)
    return structure, gain_on(structure, "initial", K)


def _watched(
    optimizer: Optimizer,
    start: EvaluatedPoint,
    monitor: Monitor | None,
    random: np.random.Generator,
    progress: bool,
) -> Run:
    """A run under the user's callback and progress bar."""
    with Progress("model-free design", None, bool(progress), unit="iteration") as bar:

        def watch(record: Iteration) -> Status | None:
            bar.advance(record.cost)
            return None if monitor is None else monitor(record)

        return proceed(optimizer, start, watch, random)


def _delivered(design: ModelFreeDesign) -> ModelFreeDesign:
    if design.status is Status.INTERRUPTED:
        raise Interrupted(design=design)
    return design
