"""Design on reduced models, and check each result on the full plants."""

import math
import time
from collections.abc import Iterable
from dataclasses import replace
from functools import partial

from ...checks import Array
from ...errors import StabilizationError
from ...geometry.design_problem import DesignProblem
from ...linalg.domain import domain_of
from ...optimizers.limits import SLACK, Limits
from ...optimizers.result import Interrupted, Iteration, Status
from ...systems.forms import plant_of, realization_of, sampled_of, with_matrices
from ...systems.matrices import is_large
from ...systems.plant import Plant
from ...systems.reduction.balanced import Reducer, with_fewer_ports
from ...systems.reduction.sparse_loop import SparseLoop, reduced_plant
from ...systems.reduction.surrogate import Surrogate
from ..candidate import STOPS, Minimum
from ..multistart import multistart
from ..options import Options
from ..pool import logger
from ..starts.regulators import zero_gain
from ..task import C, Cost, Outcome, Task
from ..verdict import LimitReport, Verdict, reports

#: The relative Hankel value at which each round truncates.
TRUNCATIONS = (1e-3, 1e-5, 1e-7, 1e-9, 1e-11)
#: A dense plant with more states is reduced too, if that halves them.
REDUCED_ABOVE = 70
#: A gain has exploited the reduction if its cost on the full plant is higher by more than this fraction.
EXPLOITED = 0.3


class FullPlants:
    """A cost's plants: their reduced models, and the cost on the plants themselves."""

    def __init__(self, cost: Cost) -> None:
        self.cost = cost
        self._sources = [_source(plant) for plant in cost.design_problem.given]

    def reduced(self, tolerance: float) -> DesignProblem:
        """The design problem of the reduced plants."""
        plants = []
        for plant, source in zip(self.cost.design_problem.given, self._sources, strict=True):
            if isinstance(source, Surrogate):
                source.refine(source.open_distance, max(tolerance / 10, 1e-6))
                plant = reduced_plant(plant, source, tolerance)
            elif source is not None and tolerance > TRUNCATIONS[-1]:
                plant = with_matrices(plant, *source.truncated(tolerance), realization_of(plant).joint()[2])
            if plant.B1 is not None:
                plant = plant_of(with_fewer_ports(realization_of(plant)), plant.dt)
            plants.append(plant)
        return replace(self.cost.design_problem, given=tuple(plants))

    def judge(self, K: Array, *, confirm: bool = True) -> Verdict:
        """Evaluate K on the full plants.

        The cost is inf unless K stabilizes each, which `confirm` has ARPACK check.
        """
        found = []
        design_problem = self.cost.design_problem
        for plant, source in zip(design_problem.given, self._sources, strict=True):
            if not isinstance(source, Surrogate):
                alone = self.cost.on(DesignProblem((plant,), design_problem.order, design_problem.structure))
                margin = alone.design_problem.margin(K)
                found.append((alone.values(K)[0] if margin > 0 else math.inf, margin))
                continue
            loop = SparseLoop(plant, source, K)
            if not loop.stable or (confirm and source.pencil.is_unstable(loop.poles).any()):
                found.append((math.inf, 0.0))
            else:
                found.append(
                    (self.cost.sparse_value(loop), loop.domain.margin(loop.poles) if confirm else math.nan)
                )
        costs, margins = zip(*found, strict=True)
        return Verdict(self.cost.total(costs), partial(min, margins), worst=costs.index(max(costs)))

    def first_confirmed(self, candidates: Iterable[Outcome]) -> Outcome | None:
        """The first candidate that stabilizes the full plants, with their cost."""
        for found in candidates:
            verdict = self.judge(found.gain)
            if verdict.cost < math.inf:
                if found.history:
                    last = found.history[-1]
                else:
                    last = Iteration(0, found.gain, 0.0, None, None, 0.0, 0.0)
                history = [*found.history[:-1], replace(last, cost=verdict.cost)]
                verdict = replace(verdict, limits=self._limits(found, verdict))
                return replace(found, cost=verdict.cost, history=history, verdict=verdict)
        return None

    def has_margin(self, verdict: Verdict) -> bool:
        """Whether the plants have the stability margin that was asked for."""
        return verdict.margin >= self.cost.design_constraints.margin * (1 - SLACK)

    def confirmed_minima(self, minima: Iterable[Minimum]) -> list[Minimum]:
        """The minima of other models that are valid designs for the full plants, with their costs there."""
        verdicts = [(minimum, self.judge(minimum.gain)) for minimum in minima]
        return [
            replace(minimum, cost=verdict.cost)
            for minimum, verdict in verdicts
            if verdict.cost < math.inf and self.has_margin(verdict)
        ]

    def _limits(self, found: Outcome, verdict: Verdict) -> tuple[LimitReport, ...]:
        """The reports, with the full plants' margin."""
        design_constraints = self.cost.design_constraints
        known = found.limits
        if not known and (design_constraints.margin or design_constraints.fix_the_order):
            small = self.cost.on(self.reduced(TRUNCATIONS[1]))
            known = reports(small.limits, found.gain, small.problem)
        met = self.has_margin(verdict)
        return tuple(
            each._replace(value=verdict.margin, met=met) if each.name == "margin" else each for each in known
        )


def fallbacks(found: Outcome) -> list[Outcome]:
    """The middle and the first iterate. Where a run was cut short on a coarse model, its last gain may not
    stabilize the full plant though one of these does.
    """
    history = found.history
    return [
        Outcome(history[k].point, math.inf, found.status, history[: k + 1]) for k in (len(history) // 2, 0)
    ]


def worth_reducing(cost: Cost, options: Options) -> FullPlants | None:
    """The cost's plants, if they need reduced models or are at least halved by them."""
    design_problem = cost.design_problem
    if any(is_large(plant.A) for plant in design_problem.given):
        return FullPlants(cost)
    states = design_problem.states - design_problem.order
    if options.optimizer is None and cost.reducible and states > max(REDUCED_ABOVE, 4 * design_problem.order):
        full = FullPlants(cost)
        if full.reduced(TRUNCATIONS[0]).states < states / 2:
            return full
    return None


def through_models(task: Task[C], full: FullPlants, options: Options) -> Outcome:
    """`multistart` on finer and finer models. The outcome is the best that the full plants confirm."""
    design_problem = task.cost.design_problem
    failure = None
    found: list[Outcome] = []
    try:
        status = _rounds(task, full, options, found)
    except StabilizationError as error:
        status = Status.MODELS_DISAGREE
        failure = error
    except KeyboardInterrupt:
        status = Status.INTERRUPTED
    if options.initial is not None:
        K = task.cost.as_start(options.initial)
        if not task.cost.design_constraints.margin and not Limits(
            task.cost.design_constraints.box, task.cost.design_constraints.constraints
        ).violation(K):
            found.append(Outcome(K, full.judge(K, confirm=False).cost, status, []))
    if found or status is not Status.INTERRUPTED:
        found.append(Outcome(zero_gain(design_problem), math.inf, status, []))  # the last resort
    best = full.first_confirmed(
        replace(each, status=status if each.cost < math.inf or status in STOPS else Status.MODELS_DISAGREE)
        for each in sorted(found, key=lambda each: (each.cost == math.inf, each.rank))
    )
    if best is not None:
        return best
    if status is Status.INTERRUPTED:
        raise Interrupted
    raise failure or StabilizationError(
        "no controller that stabilizes the reduced model was found to stabilize the full plant; "
        "allow more time, or try a higher order"
    )


def _rounds(task: Task[C], full: FullPlants, options: Options, found: list[Outcome]) -> Status:
    """Design on finer and finer models, adding each result to `found`, until the full plants agree."""
    earlier: Outcome | None = None
    for tolerance in TRUNCATIONS:
        reduced = task.on(full.reduced(tolerance))
        logger.info("the search is on a reduced model of %d states", reduced.cost.design_problem.states)
        try:
            if earlier is None:
                rough = multistart(reduced, options)
            else:
                rough = multistart(reduced, replace(options, initial=earlier.gain, starts=1)).continuing(
                    earlier
                )
                rough = replace(rough, history=_joined(earlier.history, rough.history))
        except StabilizationError:
            if tolerance < TRUNCATIONS[0] or time.monotonic() > options.deadline:
                raise
            continue  # the coarsest model may lack what the controller needs

        found.append(rough)  # not lost, should the check be interrupted
        cost = full.judge(rough.gain, confirm=False).cost
        found[-1] = replace(rough, cost=cost)
        logger.info("the cost %.9g of the reduced model is %.9g on the plant", rough.cost, cost)
        if rough.status in STOPS:
            found += fallbacks(rough) if cost == math.inf else []
            return rough.status
        if _is_settled(full, rough, cost):
            return rough.status
        earlier = rough if cost <= rough.cost + EXPLOITED * abs(rough.cost) else None
    return Status.MODELS_DISAGREE


def _is_settled(full: FullPlants, rough: Outcome, cost: float) -> bool:
    """Whether a design on a reduced model, which has this cost on the plants, needs no finer model."""
    design_constraints = full.cost.design_constraints
    if rough.status is Status.TARGET_REACHED and not design_constraints.margin:
        return cost <= design_constraints.target
    if not full.cost.agrees(rough.cost, cost):
        return False
    if design_constraints.margin and rough.status is not Status.INFEASIBLE:
        return full.has_margin(full.judge(rough.gain))
    return True


def _source(plant: Plant) -> Surrogate | Reducer | None:
    if is_large(plant.A):
        return Surrogate(sampled_of(plant))
    if plant.n_states <= REDUCED_ABOVE:
        return None
    return Reducer(realization_of(plant).A, *realization_of(plant).joint()[:2], domain_of(plant.dt))


def _joined(first: list[Iteration], second: list[Iteration]) -> list[Iteration]:
    last = first[-1]
    return first + [
        replace(r, iteration=last.iteration + r.iteration, time=last.time + r.time) for r in second[1:]
    ]
