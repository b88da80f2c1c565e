"""The entry point for a block diagram."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TypeVar

from ..checks import Array, Seed
from ..errors import InputError, StabilizationError, warn
from ..optimizers.base import Callback
from ..optimizers.result import Interrupted, Status
from ..parallel import one_thread
from ..search.options import Options, as_options
from .blocks.variables import Start
from .closed_loop.coverage import require_vouched
from .diagram.diagram import Diagram
from .goals.goal import Goals
from .result import Tuning
from .solve.advice import explained
from .solve.diagnosis import checked_structure, fixed_end, unbounded_end
from .solve.problem import TuningProblem
from .solve.requirements import MET
from .solve.scenarios import Tuned, tune_robustly
from .solve.worst_case import WorstCaseSearch

_Result = TypeVar("_Result", bound=Tuning)


def tune(
    diagram: Diagram | Sequence[Diagram],
    soft: Goals = (),
    hard: Goals = (),
    *,
    initial: Tuning | Start | None = None,
    starts: int | None = None,
    seed: Seed = 0,
    max_time: float | None = None,
    n_jobs: int | None = None,
    progress: bool = False,
    callback: Callback | None = None,
) -> Tuning:
    r"""Tune a diagram's blocks to meet the hard goals and minimize the worst soft goal.

    .. math:: \min_\theta \max_i \text{soft}_i(\theta) \quad \text{with} \quad \text{hard}_j(\theta) \le 1

    The whole diagram is kept stable.

    With no soft goal it stops once the hard ones are met. If it cannot meet them it warns, and returns the
    nearest stable design. With nothing left to tune it evaluates the goals, so it is also the robustness
    analysis.

    Parameters
    ----------
    diagram : Diagram, or a list of them
        A list asks for the worst over them. A block in several is one set of parameters.
    soft, hard : goal, or a list of them
        The requirements, from `stabman.goals`.
    initial : Tuning or dict, optional
        An earlier result, or values like `Tuning.parameters`. None is needed.
    starts, seed, max_time, n_jobs, progress, callback
        The settings of the search, as in `design_lqr`.

    Returns
    -------
    Tuning
        The tuned `parameters`, the `values` of the goals, and whether the hard ones are `feasible`.

    Raises
    ------
    StabilizationError
        If no parameters are found that stabilize the diagram.
    InputError
        If a goal makes no sense in the diagram, or measured data does not cover the loop's crossover.

    See Also
    --------
    Diagram, tune_pid, design_hinf

    Examples
    --------
    >>> plant = stabman.StateSpace([[-1, 1], [0, -1]], [0, 1], [1, 0])
    >>> loop = stabman.Diagram(y=(plant, "u"), u=(stabman.blocks.PI(), "r - y"))
    >>> result = stabman.tune(loop, stabman.goals.Tracking("r", "y", 3), stabman.goals.Margins("u"))
    >>> result.feasible, result.soft < 1.5
    (True, True)
    """
    options = as_options(None, None, starts, seed, max_time, n_jobs, progress, callback)
    return delivered_tuning(Tuning, *tuned(TuningProblem(diagram, soft, hard), initial, options))


def tuned(
    tuning_problem: TuningProblem, initial: Tuning | Start | None, options: Options
) -> tuple[TuningProblem, Tuned]:
    """The search, or with nothing to tune the evaluation."""
    variables = tuning_problem.variables
    structure = checked_structure(tuning_problem)
    given = variables.given(as_start(initial), tuning_problem.blocks)
    with one_thread():
        if structure is None or not structure.dimension:
            x = variables.generic(0) if structure is None else structure.offset
            return tuning_problem, evaluated(tuning_problem, x, options.deadline)
        try:
            return tuning_problem, tune_robustly(tuning_problem, structure, given, options)
        except StabilizationError as error:
            raise explained(error, tuning_problem) from None


def as_start(initial: Tuning | Start | None) -> Start:
    """Check the keyword ``initial``."""
    if initial is None:
        return {}
    if isinstance(initial, Tuning):
        return initial.parameters
    if not isinstance(initial, Mapping):
        raise InputError(
            f"initial must be an earlier Tuning, or a dict like its parameters, not {type(initial).__name__}"
        )
    return initial


def evaluated(tuning_problem: TuningProblem, x: Array, deadline: float) -> Tuned:
    """The goals at some parameters, without a search for better ones."""
    K = tuning_problem.variables.gain(x)
    search = WorstCaseSearch(tuning_problem)
    worst_case = search.worst(K, [], climb=True, deadline=deadline)
    values = worst_case.values.copy()
    for k in range(len(values)):
        if any(unbounded_end(case.terms[k], [K]) for case in tuning_problem.cases()):
            values[k] = math.inf
    return Tuned(x, Status.CONVERGED, [], worst_case._replace(values=values), search.first())


def delivered_tuning(kind: type[_Result], tuning_problem: TuningProblem, found: Tuned) -> _Result:
    """The result. It is raised after Ctrl-C, and refused if measured data cannot vouch for it."""
    variables = tuning_problem.variables
    result = kind(tuning_problem, found)
    if found.status is Status.INTERRUPTED:
        raise Interrupted(design=result)
    for case in tuning_problem.cases(*found.scenarios):
        require_vouched(case.generalized_plants, variables.gain(found.x))
    if not found.history:
        return result

    low, high = variables.bounds
    if ((found.x < low) | (found.x > high)).any():
        raise StabilizationError(
            "no parameters were found within their bounds that stabilize the diagram; widen the bounds"
        )
    if not result.stable:
        warn(f"the search ended before it had stabilized the whole set, as at {result.worst_case}")
    elif not result.feasible:
        broken = _broken_goals(tuning_problem, found.worst_case.values)
        warn(f"the hard goals are not met, and this is the nearest stable design: {'; '.join(broken)}")
    return result


def _broken_goals(tuning_problem: TuningProblem, values: Array) -> list[str]:
    variables = tuning_problem.variables
    gains = [variables.gain(variables.generic(seed)) for seed in range(3)]
    terms = tuning_problem.cases()[0].terms
    return [
        f"{tuning_problem.goals[k]} is {values[k]:.6g}{fixed_end(terms[k], gains)}"
        for k in range(tuning_problem.soft_count, len(values))
        if values[k] > MET
    ]
