"""H-infinity design for a plant that can only be simulated."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field

from ..checks import Array, MatrixLike, Seed, as_array, as_count, as_generator, as_matrix
from ..costs.peak.simulated import Estimate, SimulatedCost
from ..costs.problem import GainProblem
from ..errors import InputError
from ..geometry.sets import GainSet
from ..geometry.structure import StructureLike, as_structure, gain_on
from ..optimizers.base import Callback, as_monitor, as_time_limit, proceed
from ..optimizers.derivative_free.zeroth_order import ZerothOrder
from ..optimizers.objective import Objective, OutOfTime
from ..optimizers.result import Interrupted, Iteration, Status
from ..search.progress import Progress
from ..systems.dynamic import HasGain
from ..systems.norms.experiments import Simulator, unstable_error
from ..tables import Rows, as_html, as_text
from .report import matrix_text

#: The Lanczos iterations of the estimate that is reported.
FINAL_ITERATIONS = 10


@dataclass(frozen=True, eq=False)
class ModelFreeDesign:
    """A gain found from simulations. Its `cost`, and its stability, are estimates over the horizon.

    `gain`, `status` and `history` are as in a `Design`; `simulations` counts the calls of the simulator.
    """

    gain: Array
    cost: float
    status: Status
    simulations: int
    history: list[Iteration] = field(repr=False)

    @property
    def converged(self) -> bool:
        """Whether the estimated cost has settled."""
        return self.status is Status.CONVERGED

    def __str__(self) -> str:
        return as_text(*self._table())

    def _repr_html_(self) -> str:
        return as_html(*self._table())

    def _table(self) -> tuple[str, Rows]:
        return "Model-free H-infinity design: cost and stability are estimates from simulations", [
            ("estimated cost", f"{self.cost:.6g}"),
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
    """A gain that locally minimizes the H-infinity norm, by two-point slopes of its estimate.

    Parameters
    ----------
    simulate : callable
        ``simulate(K, w)`` gives z of shape ``(horizon, outputs)`` for w of shape ``(horizon,
        n_disturbances)``, under ``u = -K y`` and from rest.
    initial : array_like or an earlier design
        A stabilizing gain.
    horizon : int
        Several times as long as the closed loop takes to settle.
    max_simulations : int or None
        The most calls of `simulate`. The other keywords are those of `design_lqr`.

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
    initial = as_array("initial", getattr(initial, "gain", initial))
    given = getattr(structure, "shape", ()) if initial.ndim < 2 else ()
    structure = as_structure(structure, given if len(given) == 2 else as_matrix("initial", initial).shape)
    K = gain_on(structure, "initial", initial)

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
        raise InputError(f"max_simulations={budget} is too few for a single estimate of the norm") from None
    if not isinstance(start.evaluation, Estimate):
        raise unstable_error("the loop of the initial gain")
    simulator.before_each = within_limits

    with Progress("model-free design", None, bool(progress), unit="iteration") as bar:

        def watch(record: Iteration) -> Status | None:
            bar.advance(record.cost)
            return None if monitor is None else monitor(record)

        run = proceed(ZerothOrder(tolerance=2e-4, max_iterations=10_000), start, watch, random)
    if run.status is Status.MAX_TIME and simulator.count >= budget:
        status = Status.MAX_SIMULATIONS
    else:
        status = run.status
    value = run.final.cost
    pulses = start.evaluation.pulses
    try:
        if status in (Status.CONVERGED, Status.STALLED) and isinstance(
            final := cost(run.final.point, FINAL_ITERATIONS), Estimate
        ):
            value = max(final.value, value)
            pulses = final.pulses
    except OutOfTime:
        pass  # the rougher estimate stands
    except KeyboardInterrupt:
        status = Status.INTERRUPTED
    pulses.warn_if_cut_off(stacklevel=2)
    design = ModelFreeDesign(run.final.point.copy(), value, status, simulator.count, run.history)
    if status is Status.INTERRUPTED:
        raise Interrupted(design=design)
    return design
