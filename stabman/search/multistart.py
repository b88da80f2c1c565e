"""The search that every design runs.

It tries starts while they find new minima, and then converges the best.
"""

import itertools
import time
from collections.abc import Iterator
from contextlib import nullcontext, suppress
from dataclasses import replace
from functools import partial

from ..checks import Array, frozen
from ..errors import InputError, StabilizationError, warn
from ..geometry.design_problem import DesignProblem
from ..geometry.quotient import balanced_controller
from ..linalg.domain import domain_of
from ..optimizers.base import warn_of_lost_trial
from ..optimizers.result import Interrupted, Iteration, Status
from ..parallel import one_thread
from ..systems.dynamic import padded
from .candidate import Candidate, Guess, Start
from .local.descent import evaluated
from .options import Options
from .pool import CandidatePool, logger
from .runner import Runner
from .starts.growth import grown_guesses, lower_order
from .starts.regulators import zero_gain
from .stop_rule import StopRule
from .task import C, Cost, Outcome, Task

#: The order below which a second BLAS thread costs more than it gains.
THREADS_ABOVE = 300
#: The index of a gain that is kept in case no start does better.
FALLBACK = -1
#: An order above the plant's is searched up to this one. The memory grows with its cube.
MAX_IDLE_ORDER = 300


def multistart(task: Task[C], options: Options) -> Outcome:
    """The best gain found. Ctrl-C before there is any raises `Interrupted`."""
    cost = task.cost
    pool = CandidatePool(cost.quick_value)
    threads = one_thread() if cost.design_problem.states < THREADS_ABOVE else nullcontext()
    with threads:
        with Runner(options, f"{cost.name} design") as runner:
            starts = _starts(task, options, pool, runner)
            stop_rule = _stop_rule(cost, options)
            solver = task.solver(cost, options.optimizer, stop_rule.requested == 1)

            while not runner.stopped:
                count, reason = stop_rule(pool)
                logger.info("%s: %s", f"{count} more starts" if count else "no more starts", reason)
                if not count:
                    break
                descend = partial(solver.descend, known=pool.ends)
                pool.add(runner.map(descend, list(itertools.islice(starts, count))))

            while not runner.stopped and (contenders := pool.contenders()) and stop_rule.may_race(pool):
                pool.add(runner.map(partial(solver.resume, known=pool.ends), contenders))

            while not runner.stopped and (finalists := pool.finalists()):
                pool.add(runner.map(solver.converge, finalists))
        return _outcome(cost, options, pool, runner.status)


def _stop_rule(cost: Cost, options: Options) -> StopRule:
    one_will_do = options.initial is not None or not cost.design_problem.structure.dimension
    requested = options.starts or (1 if one_will_do else None)
    return StopRule(cost.effort(), requested, lambda: cost.design_problem.rates[0])


def _starts(task: Task[C], options: Options, pool: CandidatePool, runner: Runner) -> Iterator[Start]:
    """The starts, without end. What is known without a descent goes straight into the pool."""
    cost = task.cost
    initial = None if options.initial is None else _initial_gain(cost, options)
    optimum = cost.optimum() if options.optimizer is None else None

    if optimum is not None and (solved := _solved(cost, optimum, options)) is not None:
        logger.info("no search is needed, as equations give the optimum")
        pool.add([solved])
        runner.stopped = True
        return iter(())
    require_searchable(cost.design_problem)
    if initial is None or not cost.admits(initial):
        cost.design_problem.require_no_fixed_mode(cost.design_constraints.margin, options.deadline)

    guesses = task.guesses(cost)
    if initial is not None:
        guesses = itertools.chain([Guess.fixed("initial", initial)._replace(given=True)], guesses)
    elif optimum is not None and cost.limits:
        guesses = itertools.chain([Guess.fixed("optimum without the limits", optimum)], guesses)
    elif (lower := _lower_order_design(task, options, pool, runner)) is not None:
        guesses = itertools.chain([next(guesses)], grown_guesses(cost, lower), guesses)
    return (
        Start(index, guess.given_the_best(pool.best), options.random(index))
        for index, guess in enumerate(guesses)
    )


def require_searchable(design_problem: DesignProblem) -> None:
    """Refuse an order whose search would only run out of memory."""
    states = sum(plant.n_states for plant in design_problem.given)
    if design_problem.order > max(MAX_IDLE_ORDER, states):
        raise InputError(
            f"order is {design_problem.order}, and a search at that order would take gigabytes. The plant "
            "has "
            f"{states} states, so give an order of at most {states}"
        )


def _initial_gain(cost: Cost, options: Options) -> Array:
    """The user's start. Unless limits speak of its entries, a controller's states get a sound basis."""
    assert options.initial is not None
    design_problem = cost.design_problem
    K = cost.as_start(options.initial)
    if cost.design_constraints.fix_the_order:
        return K
    return balanced_controller(
        design_problem.structure, K, design_problem.order, domain_of(design_problem.dt)
    )


def _solved(cost: Cost, optimum: Array, options: Options) -> Candidate | None:
    """The optimum as the answer, unless it breaks a limit or a milder controller was asked for."""
    candidate = Candidate(0, "optimum", options.random(0))
    is_unlimited = not cost.limits and not cost.design_constraints.has_target
    if is_unlimited and (value := cost.optimal_value()) is not None:
        history = (Iteration(0, frozen(optimum), value, None, None, 0.0, 0.0),)
        return replace(
            candidate, gain=optimum, cost=value, history=history, status=Status.CONVERGED, final=True
        )
    with suppress(Exception):  # the starts will report a limit that cannot be evaluated
        candidate = evaluated(cost, candidate, optimum)
        is_wanted = not candidate.violation and candidate.cost >= cost.design_constraints.target
        if is_wanted and cost.has_digits(optimum):
            return replace(candidate, status=Status.CONVERGED)
    return None


def _lower_order_design(task: Task[C], options: Options, pool: CandidatePool, runner: Runner) -> Array | None:
    """The gain of one order less. It is kept as a fallback, so the design is no worse than that."""
    cost = task.cost
    design_problem = task.cost.design_problem
    if not task.grows or (smaller := lower_order(cost)) is None:
        return None
    # Each order gets an equal fraction of the time.
    now = time.monotonic()
    deadline = now + (options.deadline - now) * design_problem.order / (design_problem.order + 1)
    logger.info("a controller of order %d comes first", smaller.order)
    try:
        found = multistart(
            task.on(smaller), replace(options, deadline=deadline, monitor=None, progress=False)
        )
    except StabilizationError:
        return None

    K = padded(found.gain, 1, design_problem.dt, design_problem.speed)
    fallback = evaluated(cost, Candidate(FALLBACK, "lower order", options.random(0)), K)
    pool.add([fallback])
    runner.stopped = fallback.sufficient
    if found.status is Status.INTERRUPTED:
        runner.stop(found.status)
    return found.gain


def _outcome(cost: Cost, options: Options, pool: CandidatePool, stop: Status | None) -> Outcome:
    """The best candidate as the search's answer, or the error that says why there is none."""
    if pool.best is None and stop is Status.INTERRUPTED:
        raise Interrupted
    if pool.best is None and not pool.errors and cost.admits(zero := zero_gain(cost.design_problem)):
        # The time ran out before any start was stabilizing.
        fallback = evaluated(cost, Candidate(FALLBACK, "zero", options.random(0)), zero)
        pool.add([fallback] if cost.has_digits(zero) else [])
    pool.close()
    if (best := pool.best) is None:
        raise pool.errors[0] if pool.errors else _failure(cost, pool, stop)

    if stop is not Status.INTERRUPTED:
        for cause in dict.fromkeys(map(repr, pool.errors)):
            warn(f"a start was lost, and the design is the best of the others: {cause}")
        if pool.trial_error is not None:
            warn_of_lost_trial(pool.trial_error)
    status = stop or _status(best)
    logger.info("%s wins with the cost %.9g (%s)", best, best.cost, status)
    verdict = best.verdict or cost.verdict(best.gain, best.cost)
    return Outcome(
        best.gain, best.cost, status, list(best.history), verdict, tuple(pool.minima()), pool.tried
    )


def _status(best: Candidate) -> Status:
    """The winner's status, which is ``infeasible`` exactly when a limit is broken."""
    if best.violation:
        return Status.INFEASIBLE
    return Status.STALLED if best.status is Status.INFEASIBLE else best.status


def _failure(cost: Cost, pool: CandidatePool, stop: Status | None) -> StabilizationError:
    if stop is Status.MAX_TIME:
        return StabilizationError("no stabilizing controller was found within max_time; allow more time")
    advice = cost.design_problem.failure_advice()
    if pool.lacks_digits:
        return StabilizationError(
            "the gains that were found lie so near the stability boundary, or are so large, that rounding "
            "leaves no digits of their cost or margin. A mode may be nearly out of reach, or the weights too "
            f"far apart{advice}"
        )
    return StabilizationError(f"no stabilizing controller was found from {pool.tried} starts{advice}")
