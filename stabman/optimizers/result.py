"""What a run reports."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

from pymanopt.optimizers.optimizer import OptimizerResult

from ..checks import Array


class Status(StrEnum):
    """Why a run ended. Each member equals its name in lower case.

    See Also
    --------
    Design, Result

    Examples
    --------
    >>> stabman.Status.CONVERGED == "converged"
    True
    """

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
    iteration : int
        The number of the iterate.
    point : ndarray
        The gain.
    cost : float
        The cost of that gain.

    See Also
    --------
    Result, Design

    Examples
    --------
    >>> problem = stabman.lqr_problem(stabman.StabilizingGains(stabman.Plant(0, 1)), Q=4, R=1)
    >>> start = stabman.BFGS().run(problem, initial_point=4).history[0]
    >>> print(start.iteration, start.point, round(start.cost, 6))
    0 [[4.]] 2.5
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
    """The result of an optimizer's run, which extends pymanopt's.

    `gradient_norm` is measured in the manifold's metric.

    Attributes
    ----------
    curvature : float or None
        The Hessian's least eigenvalue at the end, from optimizers that compute it.
    multipliers : list
        From `SQP`: how fast the cost falls as the limit of each constraint rises. A constraint with several
        elements has an array.
    status : Status
        Why the run ended.
    history : list of Iteration
        The iterates, the start first.
    stationarity : float or None
        The final value of the measure that the optimizer compares with its tolerance.
    gradient_evaluations : int
        The number of gradients computed.
    violation : float
        The largest fraction by which the final point breaks a limit.

    See Also
    --------
    Optimizer.run, Iteration

    Examples
    --------
    >>> problem = stabman.lqr_problem(stabman.StabilizingGains(stabman.Plant(0, 1)), Q=4, R=1)
    >>> result = stabman.BFGS().run(problem, initial_point=5)
    >>> print(result.status, round(result.cost, 6))
    converged 2.0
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
    """A `KeyboardInterrupt` that carries the work done so far.

    Attributes
    ----------
    design : Design or None
        The best design, after a design function. It is None if nothing was stabilizing yet.
    result : Result or None
        The run so far, after an optimizer.

    See Also
    --------
    Status

    Examples
    --------
    >>> issubclass(stabman.Interrupted, KeyboardInterrupt)
    True
    """

    def __init__(self, design: Any = None, result: Result | None = None) -> None:
        super().__init__("the best gain so far is in this exception's .design or .result")
        self.design = design
        self.result = result
