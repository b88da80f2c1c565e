"""From a stabilizing gain of a network to one within a given fraction of the local optimum.

BFGS on one fixed block of probes comes near quickly, and would then overfit them. On a well-conditioned
network, natural-gradient steps on fresh probes finish from there. Otherwise the sample grows, with BFGS on
each, up to the exact cost (Byrd, Chin, Nocedal and Wu, "Sample size selection in optimization methods for
machine learning").
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from ....checks import Array
from ....costs.network.fixed import EXACT_IS_WORTH, GROWTH, LARGEST_SAMPLE, FixedSample, Term
from ....costs.network.fresh import FreshCost
from ....costs.problem import GainProblem
from ....errors import StabilizationError
from ....geometry.sets import GainSet
from ....optimizers.base import Monitor, Optimizer
from ....optimizers.result import Iteration, Status
from ....optimizers.smooth.bfgs import BFGS
from ....optimizers.smooth.step_rules import SignalToNoise
from ....optimizers.smooth.stochastic import stochastic_gradient
from ....parallel import one_thread
from ....search.candidate import Candidate, Start
from ....search.pool import logger
from ....search.supervisor import Supervisor, after, first_of
from ....search.task import LocalSolver
from .descent import SampledCost, local_optimizer, rescaled, within
from .stabilizing import QUICK_ROUNDS, stabilized
from .verdict import judged

#: The relative suboptimality at which the descent on the fixed block ends.
NEAR = 5e-4
#: The maximum number of iterations of that descent.
MAX_ITERATIONS = 200
#: The number of iterations between two checks of a descent on other probes.
CONFIRMED_EVERY = 3
#: The fraction of the descent's decrease that those probes must confirm.
CONFIRMED = 0.1
#: On the first block, the ADI iteration leaves out this fraction of the accuracy from the cost.
TAIL = 0.1
#: The fraction left out on fresh probes, whose steps need only the gradient.
FRESH_TAIL = 0.5
#: The fraction left out on a grown sample, whose line searches must resolve short steps.
FINE_TAIL = 1e-3
#: A gain is given up if it costs more than this multiple of the fixed block's ceiling on fresh probes.
CEILING = 10
#: A network that takes more steps than this on fresh probes is ill-conditioned.
MAX_FRESH_STEPS = 20
#: The spacing between the block numbers of different samples.
NUMBERS_APART = 10**6
#: An iterate has overfitted its sample badly if its cost on the next sample is higher by this factor.
OVERFITTED = 1.5
#: The number of steps that BFGS remembers on a grown sample.
LONG_MEMORY = 30
#: The maximum number of its steps there.
LONG_DESCENT = 2000
#: The model of the Hessian may overrate the curvature, so a descent aims at this fraction of the accuracy.
AIM = 2e-3
#: On a sample, whose own optimum is off anyway, a descent aims at this fraction of the accuracy.
SAMPLED_AIM = 0.02
#: The minimum number of steps over which a descent's progress is judged. Otherwise it is the last quarter.
SHORTEST_WINDOW = 8
#: The descent has converged if those steps gain less than this fraction of the accuracy.
SLOW = 0.2
#: The worst of several costs is taken as their power mean. The power is this over the accuracy.
SHARPNESS = 0.5
#: The barrier of a margin begins as this fraction of the cost.
FIRST_BARRIER = 0.1
#: The factor by which its weight falls from one sample to the next.
BARRIER_FALL = 5
#: The barrier ends below this fraction of the cost, which bounds what the design gives away.
LAST_BARRIER = 0.015


class _HeldOut:
    """A monitor that ends a descent once it mostly fits its own probes, and gains little on others."""

    def __init__(self, other: FixedSample) -> None:
        self._other = other
        self._costs = math.inf, math.inf

    def __call__(self, record: Iteration) -> Status | None:
        if record.iteration == 0 or record.iteration % CONFIRMED_EVERY:
            return None
        own_before, other_before = self._costs
        own, other = self._costs = record.cost, self._other.value(record.point)
        is_overfitting = other_before - other < CONFIRMED * (own_before - own) < math.inf
        return Status.STALLED if is_overfitting or other == math.inf else None


def _settling(accuracy: float) -> Monitor:
    """End a descent whose last quarter has gained little, and whose model promises little more."""
    costs: list[float] = []

    def until(record: Iteration) -> Status | None:
        costs.append(record.cost)
        window = max(len(costs) // 4, SHORTEST_WINDOW)
        is_slow = len(costs) > window and costs[-1 - window] - record.cost <= SLOW * accuracy * record.cost
        return Status.CONVERGED if is_slow and _promised(record) <= accuracy else None

    return until


def _promised(record: Iteration) -> float:
    """The relative suboptimality of an iterate, by the model of the Hessian."""
    return math.nan if record.stationarity is None else record.stationarity**2 / 2


class _Descended(NamedTuple):
    """A candidate, the last sample that it was optimized on, and an estimate of its suboptimality."""

    candidate: Candidate
    sample: FixedSample
    suboptimality: float


class RefiningSolver(LocalSolver):
    """The local solver of a network: stabilize a start, descend, and check the end.

    An optimizer that the user gives runs on the first block of probes.
    """

    def __init__(self, cost: SampledCost, optimizer: Optimizer | None, alone: bool) -> None:
        self._cost = cost
        self._optimizer = optimizer
        self._box = cost.design_constraints.box
        self._target = cost.design_constraints.target * (1 - cost.accuracy)

    def descend(self, start: Start, supervisor: Supervisor, known: Sequence[Candidate]) -> Candidate:
        firsts = itertools.count(NUMBERS_APART, NUMBERS_APART)  # the first number of each new sample
        with one_thread():
            rounds, proofs = stabilized(self._cost, start, supervisor.unwatched())
            K = rounds[-1].point
            del rounds  # on a large network each gain takes much memory
            sample = self._first_sample(proofs, K)
            candidate = self._on_first_sample(sample, next(firsts), start.candidate(), K, supervisor)
            found = _Descended(candidate, sample, _promised(candidate.history[-1]))
            try:
                if not _is_over(candidate) and K.size:
                    found = self._refined(candidate, sample, firsts, supervisor)
            except KeyboardInterrupt:
                found = found._replace(candidate=replace(candidate, status=Status.INTERRUPTED))
            return judged(self._cost, *found, next(firsts), supervisor.deadline)

    def easy_descent(self, start: Start, supervisor: Supervisor) -> Array | None:
        """A gain near the optimum, unchecked.

        None as soon as the network proves ill-conditioned.
        """
        with one_thread():
            rounds, proofs = stabilized(self._cost, start, replace(supervisor, monitor=after(QUICK_ROUNDS)))
            K = rounds[-1].point
            sample = self._first_sample(proofs, K)
            candidate = self._on_first_sample(sample, NUMBERS_APART, start.candidate(), K, supervisor)
            fitted_steps = len(candidate.history)
            if not candidate.stopped:
                candidate = self._on_fresh_probes(sample, 2 * NUMBERS_APART, candidate, supervisor)
        if candidate.status is Status.INTERRUPTED:
            raise KeyboardInterrupt
        # Only fresh probes tell how near a gain is.
        is_near = len(candidate.history) > fitted_steps and _promised(candidate.history[-1]) <= NEAR
        return candidate.gain if is_near or candidate.status in (Status.CONVERGED, Status.MAX_TIME) else None

    def _first_sample(self, proofs: Sequence[Term], K: Array) -> FixedSample:
        """The cost on block 0, with the settings that the homotopy has learnt."""
        cost = self._cost
        tail = TAIL * min(cost.accuracy, NEAR)
        proofs = [proof.changed(adi_settings=proof.adi_settings._replace(tail=tail)) for proof in proofs]
        terms = [
            proof.changed(sampler=replace(proof.sampler, cost=quadratic), shift=0.0)
            for proof, quadratic in zip(proofs, cost.quadratics, strict=True)
        ]
        power = SHARPNESS / cost.accuracy if cost.over == "worst" and len(terms) > 1 else 1.0
        if not cost.design_constraints.margin:
            return FixedSample(terms, power)
        barrier = sum(proof.value(K) for proof in proofs)
        return FixedSample(
            terms, power, proofs, FIRST_BARRIER * max(term.value(K) for term in terms) / barrier
        )

    def _until_target(self, record: Iteration) -> Status | None:
        return Status.TARGET_REACHED if record.cost <= self._target else None

    def _on_first_sample(
        self, sample: FixedSample, other: int, start: Candidate, K: Array, supervisor: Supervisor
    ) -> Candidate:
        if not sample.is_finite(K):
            raise StabilizationError("the loop decays too slowly to be sampled; weight its slow modes more")
        if sample(K).value <= self._target:
            return supervisor.run(start, BFGS(max_iterations=0), sample.problem, K).ending(
                Status.TARGET_REACHED
            )
        if self._optimizer is None and self._target == -math.inf and not supervisor.out_of_time:
            K = rescaled(sample, K, self._box)
        optimizer = within(self._optimizer or local_optimizer(self._box, NEAR, MAX_ITERATIONS), self._box)

        def is_near(record: Iteration) -> Status | None:
            return Status.CONVERGED if _promised(record) <= NEAR else None

        held_out = _HeldOut(sample.redrawn(other))
        candidate = supervisor.run(
            start, optimizer, sample.problem, K, first_of(self._until_target, is_near, held_out)
        )
        sample.release()
        logger.info(
            "on one block the cost falls to %.6g in %d steps (%s)",
            candidate.cost,
            len(candidate.history),
            candidate.status,
        )
        return replace(candidate, memory=None)

    def _refined(
        self, candidate: Candidate, sample: FixedSample, firsts: Iterator[int], supervisor: Supervisor
    ) -> _Descended:
        """Fresh probes where they serve, and then growing samples until the accuracy is reached."""
        term, *others = (*sample.terms, *sample.barriers)
        size = LARGEST_SAMPLE if term.draws is None else len(term.draws)
        fitted_steps = len(candidate.history)
        # A sample that the homotopy had to enlarge shows an ill-conditioned network.
        if not others and size == 1 and term.exact_size > EXACT_IS_WORTH:
            candidate = self._on_fresh_probes(sample, next(firsts), candidate, supervisor)
            if _is_over(candidate) or candidate.status is Status.CONVERGED:
                return _Descended(candidate, sample, _promised(candidate.history[-1]))

        accuracy = self._cost.accuracy
        # Steps on fresh probes confirm the model of the Hessian, and leave nothing for a small sample to
        # gain.
        is_model_sound = len(candidate.history) - fitted_steps >= CONFIRMED_EVERY
        size *= GROWTH if is_model_sound else 1
        while True:
            size = min(GROWTH * size, LARGEST_SAMPLE)
            has_high_barrier = sample.barrier_weight * sample.barrier > LAST_BARRIER * sample.cost
            grown = sample.grown(size, next(firsts), candidate.gain)
            for each in (*grown.terms, *grown.barriers):
                each.adi_settings = each.adi_settings._replace(tail=FINE_TAIL * accuracy)
            grown.barrier_weight /= BARRIER_FALL if has_high_barrier else 1
            if (resumed := _best_iterate(candidate, grown)) is None:
                return _Descended(candidate.ending(Status.STALLED), sample, math.nan)
            sample = grown
            before = sample(resumed.gain).value
            watch = first_of(self._until_target, _settling(accuracy))
            if not sample.is_exact:
                watch = first_of(watch, _HeldOut(sample.redrawn(next(firsts))))
            aim = AIM if sample.is_exact and not is_model_sound else SAMPLED_AIM
            optimizer = local_optimizer(self._box, aim * accuracy, LONG_DESCENT, LONG_MEMORY)
            candidate = replace(
                supervisor.run(resumed, optimizer, sample.problem, resumed.gain, watch), memory=None
            )
            sample.release()
            logger.info(
                "on %s the cost falls from %.6g to %.6g in %d steps (%s)",
                "all sources" if sample.is_exact else f"{size} blocks",
                *(before, candidate.cost, len(candidate.history) - len(resumed.history), candidate.status),
            )
            # The optimum of a sample is worse by an amount that falls as 1 / size. This descent has gained
            # that amount for the earlier sample, and as much as it has overfitted its own.
            sampling = 0.0 if sample.is_exact else (before / candidate.cost - 1) / (GROWTH + 1)
            suboptimality = sampling + _promised(candidate.history[-1])
            if _is_over(candidate):
                return _Descended(candidate, sample, suboptimality)
            if sample.barrier_weight * sample.barrier > LAST_BARRIER * sample.cost:
                continue
            if suboptimality <= accuracy / 2 and (sample.is_exact or candidate.status is Status.CONVERGED):
                return _Descended(candidate.ending(Status.CONVERGED), sample, suboptimality)
            if sample.is_exact or size == LARGEST_SAMPLE:
                return _Descended(
                    candidate if sample.is_exact else candidate.ending(Status.STALLED), sample, suboptimality
                )

    def _on_fresh_probes(
        self, sample: FixedSample, first: int, candidate: Candidate, supervisor: Supervisor
    ) -> Candidate:
        (term,) = sample.terms
        adi_settings = term.adi_settings._replace(
            ceiling=CEILING * term.adi_settings.ceiling, tail=FRESH_TAIL * self._cost.accuracy
        )
        sampled = FreshCost(
            term.sampler, adi_settings, itertools.count(first), supervisor.deadline, sample.damping
        )
        if sampled(candidate.gain).value == math.inf:
            return candidate.ending(Status.STALLED)
        problem = GainProblem(GainSet(self._cost.design_problem.structure), sampled, smooth=True)
        rule = partial(SignalToNoise, self._cost.accuracy, self._box, term.exact_size)
        optimizer = stochastic_gradient(rule, MAX_FRESH_STEPS)
        return supervisor.run(candidate, optimizer, problem, candidate.gain, self._until_target)


def _is_over(candidate: Candidate) -> bool:
    return candidate.stopped or candidate.status is Status.TARGET_REACHED


def _best_iterate(candidate: Candidate, sample: FixedSample) -> Candidate | None:
    """The candidate at the iterate that costs least on a new sample, of a few from the last one back.

    They are tried until one costs about as much as it did on its own sample. None if all costs are infinite.
    """
    last = len(candidate.history) - 1
    costs = {}
    for k in dict.fromkeys([last, max(last - CONFIRMED_EVERY, 0), last // 2, last // 4, 0]):
        costs[k] = sample(candidate.history[k].point).value
        if costs[k] <= OVERFITTED * candidate.history[k].cost:
            break
    best = min(costs, key=costs.__getitem__)
    return candidate.rewound(best) if costs[best] < math.inf else None
