"""A search over the user's own hierarchy of models."""

import math
from collections.abc import Sequence
from dataclasses import replace

from ..checks import Array
from ..costs.problem import GainProblem
from ..errors import InputError, StabilizationError
from ..geometry.setting import Setting, require_alike
from ..optimizers.multi_fidelity import MultiFidelity
from ..optimizers.result import Interrupted, Status
from ..systems.plant import Plant, Plants, as_plant, require_channels
from .demands import Demands
from .descent import stabilized
from .multistart import multistart
from .options import Options
from .reduction import TRUNCATIONS, FullPlants, fallbacks, search_any_size
from .stabilizing import stabilizing_task
from .task import C, Outcome, Task
from .trajectory import Trajectory


def as_levels(coarse: Plants, setting: Setting) -> list[Plant]:
    """The checked plants, from the coarsest to the setting's own."""
    if len(setting.given) > 1:
        raise InputError("a hierarchy describes one plant; give a single plant, not a list")
    levels = [*map(as_plant, coarse if isinstance(coarse, Sequence) else [coarse]), *setting.given]
    require_alike(tuple(levels), "level")
    for level in levels:
        require_channels(level, "each level")
    if len(set(shapes := [level.D11.shape for level in levels])) > 1:
        raise InputError(
            f"each level must have the same inputs and outputs, and the sizes of (z, w) are {shapes}"
        )
    return levels


def search_in_turn(task: Task[C], levels: list[Plant], options: Options) -> Outcome:
    """Each level's design starts the next."""
    for level in levels[:-1]:
        try:
            found = search_any_size(task.on(replace(task.cost.setting, given=(level,))), options)
        except StabilizationError:
            continue
        if found.status is Status.INTERRUPTED:
            if (confirmed := FullPlants(task.cost).first_confirmed([replace(found, history=[])])) is None:
                raise Interrupted
            return confirmed
        options = replace(options, initial=found.gain, starts=1)
    return search_any_size(task, options)


def search_levels(
    task: Task[C],
    coarsest: Plant,
    problems: Sequence[GainProblem],
    optimizer: MultiFidelity,
    options: Options,
) -> Outcome:
    """A multi-fidelity optimizer gets the problems of all the levels, from each start."""
    if (demands := task.cost.demands).margin or demands.fix_the_order or demands.target > -math.inf:
        raise InputError(
            "the multi-fidelity optimizers take no limits or target; leave out the optimizer, and each "
            "coarse level starts the next"
        )
    setting, full, ends, status = task.cost.setting, FullPlants(task.cost), list[Outcome](), None
    for number in range(options.starts or 1):
        trajectory = Trajectory(options.random(number), options.began, options.deadline, options.monitor)
        if options.initial is not None and not number:
            K = setting.as_gain(options.initial)
        else:
            small = FullPlants(task.cost.on(replace(setting, given=(coarsest,)))).reduced(TRUNCATIONS[1])
            K = _stabilizing_start(task.on(small), number, trajectory, options)
        trajectory.run(optimizer, problems, K)
        found = Outcome(trajectory.history[-1].point, math.inf, trajectory.status, trajectory.history)
        ends += filter(None, [full.first_confirmed([found, *fallbacks(found)])])
        if trajectory.stopped:
            status = trajectory.status
            break
    if ends:
        best = min(ends, key=lambda end: end.cost)
        return replace(best, status=status or best.status)
    if status is Status.INTERRUPTED:
        raise Interrupted
    raise StabilizationError(
        "the run ended on a coarse level, at a gain that does not stabilize the plant; allow more time"
    )


def _stabilizing_start(task: Task[C], number: int, trajectory: Trajectory, options: Options) -> Array:
    """A stabilizing gain near the task's guess, or else from a search of its own."""
    guess = task.starts.guess(task.cost, number, trajectory.random)
    if (K := stabilized(task.cost, guess, trajectory, alone=True)) is not None:
        return K
    defaults = replace(options, initial=None, optimizer=None, starts=None, monitor=None)
    if (
        found := multistart(stabilizing_task(task.cost.setting, Demands()), defaults)
    ).status is Status.INTERRUPTED:
        raise Interrupted
    return found.gain
