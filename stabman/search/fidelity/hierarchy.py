"""A search over the user's own hierarchy of models."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from ...costs.problem import GainProblem
from ...errors import InputError, StabilizationError
from ...geometry.design_problem import DesignProblem
from ...optimizers.base import Optimizer
from ...optimizers.result import Interrupted, Status
from ...systems.lists import require_alike
from ...systems.plant import Plant, Plants, as_plant, require_channels
from ..candidate import Candidate, Start
from ..local.descent import MinimaxSolver
from ..multistart import multistart
from ..options import Options
from ..supervisor import Supervisor
from ..task import C, Cost, LocalSolver, Outcome, Task
from .reduction import TRUNCATIONS, FullPlants, fallbacks, through_models, worth_reducing


def as_levels(coarse: Plants, design_problem: DesignProblem) -> list[Plant]:
    """The checked plants, from the coarsest to the design problem's own."""
    if len(design_problem.given) > 1:
        raise InputError("a hierarchy describes one plant; give a single plant, not a list")
    levels = [*map(as_plant, coarse if isinstance(coarse, Sequence) else [coarse]), *design_problem.given]
    require_alike(tuple(levels), "level")
    for level in levels:
        require_channels(level, "each level")
    shapes = [level.D11.shape for level in levels]
    if len(set(shapes)) > 1:
        raise InputError(
            f"each level must have the same inputs and outputs, and the sizes of (z, w) are {shapes}; "
            "give all levels the same channels"
        )
    return levels


def search_in_turn(task: Task[C], levels: list[Plant], options: Options) -> Outcome:
    """Design on each level in turn, from the design of the level before."""
    for level in levels[:-1]:
        try:
            found = _search_level(task.on(replace(task.cost.design_problem, given=(level,))), options)
        except StabilizationError:
            continue
        if found.status is Status.INTERRUPTED:
            if (confirmed := FullPlants(task.cost).first_confirmed([replace(found, history=[])])) is None:
                raise Interrupted
            return confirmed
        options = replace(options, initial=found.gain, starts=1)
    return _search_level(task, options)


def _search_level(task: Task[C], options: Options) -> Outcome:
    full = worth_reducing(task.cost, options)
    return multistart(task, options) if full is None else through_models(task, full, options)


def search_levels(
    task: Task[C], coarsest: Plant, problems: Sequence[GainProblem], options: Options
) -> Outcome:
    """A multi-fidelity optimizer gets the problems of all the levels. The starts are the coarsest one's."""
    design_constraints, design_problem = task.cost.design_constraints, task.cost.design_problem
    if design_constraints.margin or design_constraints.fix_the_order or design_constraints.has_target:
        raise InputError(
            "the multi-fidelity optimizers take no limits or target; leave out the optimizer, and each "
            "coarse level starts the next"
        )
    full = FullPlants(task.cost)
    small = FullPlants(task.cost.on(replace(design_problem, given=(coarsest,)))).reduced(TRUNCATIONS[1])
    on_levels = replace(task.on(small), solver=partial(_LevelSolver, full, problems), grows=False)
    found = multistart(on_levels, replace(options, starts=options.starts or 1))
    if found.verdict is not None and found.verdict.worst is not None:  # the full plant has judged it
        return found
    # No run has ended at a gain that the full plant confirms, and this one is the coarse model's fallback.
    if (confirmed := full.first_confirmed([found])) is None:
        raise StabilizationError(
            "the run ended on a coarse level, at a gain that does not stabilize the plant; allow more time"
        )
    return confirmed


class _LevelSolver(LocalSolver):
    """Stabilize a start on the small model, run the optimizer on the levels, and judge on the full plant."""

    def __init__(
        self,
        full: FullPlants,
        problems: Sequence[GainProblem],
        small: Cost,
        optimizer: Optimizer | None,
        alone: bool,
    ) -> None:
        assert optimizer is not None
        self._full = full
        self._problems = problems
        self._optimizer = optimizer
        self._on_small = MinimaxSolver(small, alone=True)

    def descend(self, start: Start, supervisor: Supervisor, known: Sequence[Candidate]) -> Candidate:
        candidate, K = self._on_small.stabilized(start, supervisor)
        if K is None:
            return candidate
        candidate = supervisor.run(candidate, self._optimizer, self._problems, K)
        ended = Outcome(candidate.history[-1].point, math.inf, candidate.status, list(candidate.history))
        if (found := self._full.first_confirmed([ended, *fallbacks(ended)])) is None:
            return replace(candidate, cost=math.inf)
        history = tuple(found.history)
        return replace(
            candidate, gain=found.gain, cost=found.cost, history=history, verdict=found.verdict, final=True
        )
