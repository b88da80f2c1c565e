"""What a run reports."""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

from pymanopt.optimizers.optimizer import OptimizerResult

from ..checks import Array


class Status(StrEnum):
    """Why a run ended. Each member equals its name in lower case."""

    CONVERGED = "converged"
    MAX_ITERATIONS = "max_iterations"
    MAX_TIME = "max_time"
    MAX_SIMULATIONS = "max_simulations"
    STALLED = "stalled"
    INDEFINITE_HESSIAN = "indefinite_hessian"
    UNBOUNDED_GAIN = "unbounded_gain"
    STABILITY_BOUNDARY = "stability_boundary"
    DIVERGED = "diverged"
    MODELS_DISAGREE = "models_disagree"
    INFEASIBLE = "infeasible"
    TARGET_REACHED = "target_reached"
    CALLBACK = "callback"
    INTERRUPTED = "interrupted"

    @property
    def explanation(self) -> str:
        """What happened, and what to do about it."""
        return _EXPLANATIONS[self]


_EXPLANATIONS = {
    Status.CONVERGED: "the stopping test is met",
    Status.MAX_ITERATIONS: "the iterations ran out; start again from this gain to go on",
    Status.MAX_TIME: "the time ran out; start again from this gain to go on",
    Status.MAX_SIMULATIONS: "the simulations ran out; start again from this gain to go on",
    Status.DIVERGED: "the iterates ran away, or a sample was not finite; lower the step size or add bounds",
    Status.MODELS_DISAGREE: "the reduced and the full model still differ; start again from this gain",
    Status.STALLED: "the cost no longer falls, though the stopping test is not met; try other starts",
    Status.INDEFINITE_HESSIAN: "the Hessian is not positive definite; use QRNPO(safeguard=True)",
    Status.UNBOUNDED_GAIN: "the cost keeps falling as the gain grows; weight the input or add sensor noise",
    Status.STABILITY_BOUNDARY: "the cost keeps falling towards instability; weight and excite slow modes",
    Status.INFEASIBLE: "a limit is not met; loosen it, or try other starts",
    Status.TARGET_REACHED: "the cost is as low as was asked for",
    Status.CALLBACK: "the callback ended the run",
    Status.INTERRUPTED: "the run was interrupted; start again from this gain to go on",
}


@dataclass(frozen=True, eq=False, slots=True)
class Iteration:
    """One iterate, as the history and the callback see it. The start is iteration 0.

    Attributes
    ----------
    gradient_norm : float or None
        The Frobenius norm of the gradient on the structure; None where no gradient is computed.
    stationarity : float or None
        The measure that the optimizer compares with its tolerance.
    step_size : float
        The Frobenius distance from the iterate before.
    time : float
        Seconds since the run began.
    level : int or None
        The index of the problem in use, in a multi-fidelity run.
    violation : float
        The largest fraction by which the gain breaks a limit; 0 if it meets them all.
    """

    iteration: int
    point: Array
    cost: float
    gradient_norm: float | None
    stationarity: float | None
    step_size: float
    time: float
    level: int | None = None
    violation: float = 0.0


@dataclass(eq=False)
class Result(OptimizerResult):
    """pymanopt's result, and more. `gradient_norm` is in the manifold's metric, as there.

    Attributes
    ----------
    status : Status
    history : list of Iteration
    stationarity : float or None
        The measure of `Iteration` at the end.
    curvature : float or None
        The Hessian's least eigenvalue at the end, from optimizers that compute it.
    gradient_evaluations : int
    violation : float
        That of `Iteration`.
    multipliers : list
        From `SQP`: how fast the cost falls as the limit of each constraint rises. A constraint with several
        elements has an array.
    """

    status: Status = Status.STALLED
    history: list[Iteration] = field(default_factory=list, repr=False)
    stationarity: float | None = None
    curvature: float | None = None
    gradient_evaluations: int = 0
    violation: float = 0.0
    multipliers: list[float | Array] = field(default_factory=list)

    @property
    def converged(self) -> bool:
        """Whether the stopping test was met."""
        return self.status is Status.CONVERGED


class Interrupted(KeyboardInterrupt):
    """Ctrl-C, with the work so far: `design` from a design function, `result` from an optimizer.

    Either is None if there was nothing stabilizing yet.
    """

    def __init__(self, design: Any = None, result: Result | None = None) -> None:
        super().__init__("the best gain so far is in this exception's .design or .result")
        self.design = design
        self.result = result
