"""Design on reduced models, and let the full ones have the last word."""

import math
import time
from dataclasses import replace
from typing import NamedTuple

from ..checks import Array
from ..errors import StabilizationError
from ..optimizers.result import Interrupted, Iteration, Status
from ..systems.large import LargeLoop, reduced_plant
from ..systems.matrices import is_large
from ..systems.plant import Plant
from ..systems.reduction import Reducer, with_fewer_ports
from ..systems.surrogate import Surrogate
from .goal import Goal
from .guesses import zero_guess
from .options import Options
from .result import Design
from .search import search
from .setting import Setting
from .trail import STOPS

#: The relative Hankel value at which each round truncates.
TRUNCATIONS = (1e-3, 1e-5, 1e-7, 1e-9, 1e-11)
#: A dense plant with more states is reduced too, if that halves them.
REDUCED_ABOVE = 70


class Verdict(NamedTuple):
    """What a gain achieves on the full plants, and which of them is the worst."""

    cost: float
    margin: float
    worst: int


class FullPlants:
    """A goal's plants: their reduced models, and the cost on the plants themselves."""

    def __init__(self, goal: Goal) -> None:
        self.goal, self._sources = goal, [_source(plant) for plant in goal.setting.given]

    @property
    def large(self) -> bool:
        """Whether any is too large for the dense methods."""
        return any(isinstance(source, Surrogate) for source in self._sources)

    def reduced_goal(self, tolerance: float) -> Goal:
        """The goal on the reduced plants."""
        plants = []
        for plant, source in zip(self.goal.setting.given, self._sources, strict=True):
            if isinstance(source, Surrogate):
                source.refine(source.open_distance, max(tolerance / 10, 1e-6))
                plant = reduced_plant(plant, source, tolerance)
            elif source is not None and tolerance > TRUNCATIONS[-1]:
                plant = plant._with_matrices(*source.truncated(tolerance), plant._realization.joint()[2])
            if plant.B1 is not None:
                plant = Plant._from_realization(with_fewer_ports(plant._realization), plant.dt)
            plants.append(plant)
        return self.goal.in_setting(replace(self.goal.setting, given=tuple(plants)))

    def judge(self, K: Array, *, confirm: bool = True) -> Verdict:
        """The cost is inf unless K stabilizes each plant. `confirm` has ARPACK check that too."""
        found, setting = [], self.goal.setting
        for plant, source in zip(setting.given, self._sources, strict=True):
            if not isinstance(source, Surrogate):
                alone = self.goal.in_setting(Setting((plant,), setting.order, setting.structure))
                margin = alone.setting.margin(K)
                found.append((alone.costs(K)[0] if margin > 0 else math.inf, margin))
            elif not (loop := LargeLoop(plant, source, K)).stable or (
                confirm and source.pencil.is_unstable(loop.poles).any()
            ):
                found.append((math.inf, 0.0))
            else:
                found.append(
                    (self.goal.large_cost(loop), loop.domain.margin(loop.poles) if confirm else math.nan)
                )
        costs, margins = zip(*found, strict=True)
        return Verdict(max(costs), min(margins), costs.index(max(costs)))

    def design(self, K: Array, verdict: Verdict, status: Status, history: list[Iteration]) -> Design:
        """The design of a gain that has been judged."""
        history = (
            [*history[:-1], replace(history[-1], cost=verdict.cost)]
            if history
            else [Iteration(0, K, verdict.cost, None, None, 0.0, 0.0)]
        )
        design = Design(self.goal, K, verdict.cost, status, history)
        design.__dict__.update(stability_margin=verdict.margin, _worst=verdict.worst)
        if self.large:
            design.__dict__["lower_bound"] = None
        return design


def search_any_size(goal: Goal, options: Options) -> Design:
    """`search`, through reduced models where the plants need them or gain by them."""
    if any(is_large(plant.A) for plant in goal.setting.given):
        return _through_models(FullPlants(goal), options)
    states = max(plant.n_states for plant in goal.setting.given)
    if (
        options.optimizer is None
        and goal.gains_by_reduction
        and states > REDUCED_ABOVE
        and goal.setting.order < states / 4
    ):
        full = FullPlants(goal)
        if full.reduced_goal(TRUNCATIONS[0]).setting.states < states / 2:
            return _through_models(full, options)
    return search(goal, options)


#: A gain to be judged: its cost as far as known, the gain, and the history that led to it.
Candidate = tuple[float, Array, list[Iteration]]


def _through_models(full: FullPlants, options: Options) -> Design:
    setting, failure = full.goal.setting, None
    found: list[Candidate] = []
    try:
        status = _rounds(full, options, found)
    except StabilizationError as error:
        status, failure = Status.MODELS_DISAGREE, error
    except KeyboardInterrupt as interrupt:
        status = Status.INTERRUPTED
        if (latest := getattr(interrupt, "design", None)) is not None:
            found.append((full.judge(latest.gain, confirm=False).cost, latest.gain, latest.history))
    if options.initial is not None:
        found.append((full.judge(K := setting.as_gain(options.initial), confirm=False).cost, K, []))
    if found or status is not Status.INTERRUPTED:
        found.append((math.inf, zero_guess(setting), []))  # the last resort
    design = _best_confirmed(full, found, status)
    if status is Status.INTERRUPTED:
        raise Interrupted(design=design)
    if design is None:
        raise failure or StabilizationError(
            "no controller that stabilizes the reduced model was found to stabilize the full plant; "
            "allow more time, or try a higher order"
        )
    return design


def _rounds(full: FullPlants, options: Options, found: list[Candidate]) -> Status:
    """Design on finer and finer models, adding each result to `found`, until the full plants agree."""
    going_on = options
    for tolerance in TRUNCATIONS:
        try:
            rough = search(full.reduced_goal(tolerance), going_on)
        except StabilizationError:
            if tolerance < TRUNCATIONS[0] or time.monotonic() > options.deadline:
                raise
            continue  # the coarsest model may lack what the controller needs
        history = _joined(found[-1][2] if going_on is not options else [], rough.history)
        found.append((rough.cost, rough.gain, history))  # not lost, should the check be interrupted
        found[-1] = (cost := full.judge(rough.gain, confirm=False).cost), rough.gain, history
        if cost == math.inf and rough.status in STOPS:  # no round will follow, and an earlier gain may do
            found += [(cost, history[k].point, history[: k + 1]) for k in (len(history) // 2, 0)]
        if rough.status in STOPS or full.goal.agrees(rough.cost, cost):
            return rough.status
        # A gain that is far worse on the full plant has exploited the reduction, and is a poor start.
        near = cost <= rough.cost + 0.3 * abs(rough.cost)
        going_on = replace(options, initial=rough.gain, starts=1) if near else options
    return Status.MODELS_DISAGREE


def _best_confirmed(full: FullPlants, found: list[Candidate], status: Status) -> Design | None:
    for cost, K, history in sorted(found, key=lambda candidate: candidate[0]):
        if (verdict := full.judge(K)).cost < math.inf:
            as_expected = cost < math.inf or status in STOPS
            return full.design(K, verdict, status if as_expected else Status.MODELS_DISAGREE, history)
    return None


def _source(plant: Plant) -> Surrogate | Reducer | None:
    if is_large(plant.A):
        return Surrogate(plant._sampled())
    if plant.n_states <= REDUCED_ABOVE:
        return None
    return Reducer(plant._realization.A, *plant._realization.joint()[:2], plant._domain)


def _joined(first: list[Iteration], second: list[Iteration]) -> list[Iteration]:
    if not first:
        return second
    last = first[-1]
    return first + [
        replace(r, iteration=last.iteration + r.iteration, time=last.time + r.time) for r in second[1:]
    ]
