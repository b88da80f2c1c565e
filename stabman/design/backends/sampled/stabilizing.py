"""A first stabilizing gain for a network, by the homotopy on the shift. The probes measure the growth."""

import math
import time
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ....checks import Array
from ....costs.network.fixed import GROWTH, LARGEST_SAMPLE, FixedSample, Term
from ....costs.network.judging import failed_test, tested_margin
from ....costs.network.weights import seeing_every_mode
from ....errors import StabilizationError
from ....geometry.fixed_modes import fixed_mode_error
from ....linalg.dense import norm
from ....linalg.sparse.adi import level_of
from ....linalg.sparse.stability import Decay
from ....optimizers.base import Monitor, Optimizer
from ....optimizers.box import Box
from ....optimizers.result import Iteration, Status
from ....parallel import one_thread
from ....search.candidate import Candidate, Start
from ....search.pool import logger
from ....search.supervisor import Supervisor, after
from ....search.task import LocalSolver
from ....search.verdict import Verdict
from ....systems.graphs import mode_text
from ....systems.homotopy import ShiftedRegulator, homotopy
from ....systems.probes import Draw
from .descent import SampledCost, is_far_too_weak, local_optimizer, rescaled, within

#: The first shift, as a fraction of the network's rate.
FIRST_SHIFT = 0.3
#: The factor by which it is raised while the loop is not stable under it.
RAISE = 3
#: The steps within which the probes must decay under that shift, at first.
FIRST_STEPS = 150
#: How often the first shift is raised.
MAX_RAISES = 60
#: The optimizer's steps under each shift.
STEPS_A_ROUND = 2
#: The relative suboptimality at which they end early.
ROUND_SUBOPTIMALITY = 1e-2
#: The steps of a round that follows a failed shift. Each about doubles the distance to the nearest pole.
EXTRA_STEPS = 8
#: The number of rounds within which most networks are stabilized. Later rounds take extra steps.
QUICK_ROUNDS = 5
#: In later rounds the sample grows if the cost on other probes is above this multiple of its own.
OVERFITTED = 1.05
#: A new shift may raise the cost by this factor.
MAX_RISE = 20


class StabilizingSolver(LocalSolver):
    """The solver of `stabilize` on a network. It ends at the first gain that has the margin.

    The cost is the spectral abscissa or radius that the probes confirm.
    """

    def __init__(self, cost: SampledCost, optimizer: Optimizer | None, alone: bool) -> None:
        self._cost = cost
        self._optimizer = optimizer

    def descend(self, start: Start, supervisor: Supervisor, known: Sequence[Candidate]) -> Candidate:
        cost = self._cost
        with one_thread():
            history, terms = stabilized(cost, start, supervisor, self._optimizer)
            K = history[-1].point
            margins = []
            for term in terms:
                decay = term.gains.loop(K).decay(start.random, term.adi_settings.level)
                if not decay.passed:
                    raise failed_test(decay)
                geometry = term.sampler.cost.geometry
                margins.append(tested_margin(geometry, K, decay, -term.shift, term.adi_settings.level))
        confirmed = min(margins)
        boundary = 1.0 if cost.design_problem.dt else 0.0
        history[-1] = replace(history[-1], cost=-confirmed)
        history = [replace(record, cost=boundary + record.cost) for record in history]
        return replace(
            start.candidate(),
            gain=K,
            cost=history[-1].cost,
            status=Status.CONVERGED,
            history=tuple(history),
            verdict=Verdict(history[-1].cost, partial(float, confirmed), worst=margins.index(confirmed)),
            final=True,
            sufficient=True,
        )


def stabilized(
    cost: SampledCost, start: Start, supervisor: Supervisor, optimizer: Optimizer | None = None
) -> tuple[list[Iteration], list[Term]]:
    """The rounds that take a start to a gain with the margin, and for each plant a cost that proves it.

    Each round's cost is an estimate of the growth. A gain that the user has given is tried as it is first.
    """
    box = cost.design_constraints.box
    K = start.gain() if box is None else box.clip(start.gain())
    target = cost.margin_shift
    terms = [
        term.changed(sampler=replace(term.sampler, cost=seeing_every_mode(term.sampler.cost)))
        for term in cost.terms()
    ]
    if start.guess.given and cost.admits(K):
        return [Iteration(0, K, target, None, None, 0.0, 0.0)], [_under(term, K, target) for term in terms]

    rate = max(term.sampler.cost.rate for term in terms)
    first = _under_first_shift(terms, K, max(FIRST_SHIFT * rate, abs(target)), supervisor)
    regulator = _SampledRegulator(first, K, box, optimizer, supervisor)
    history = [Iteration(0, K, regulator.growth, None, None, 0.0, 0.0)]
    for has_reached in homotopy(regulator, target, rate):
        moved = norm(regulator.gain - history[-1].point)
        seconds = time.monotonic() - supervisor.began
        history.append(Iteration(len(history), regulator.gain, regulator.growth, None, None, moved, seconds))
        is_stopped = supervisor.monitor is not None and supervisor.monitor(history[-1]) is not None
        if has_reached:
            break
        if len(history) == QUICK_ROUNDS:
            _require_no_marginal_mode(cost)
        if is_stopped:
            raise StabilizationError(
                "no stabilizing controller was found before the callback ended the search; "
                "let it run longer, or give a stabilizing initial gain"
            )
    else:
        if not regulator.is_stable(target):
            _require_no_marginal_mode(cost)
            raise regulator.stalled(target)
    return history, [
        term.changed(shift=target, adi_settings=term.adi_settings._replace(ceiling=math.inf, max_steps=None))
        for term in regulator.cost.terms
    ]


class _SampledRegulator(ShiftedRegulator):
    """A network's gain, improved on a sample of probes. Their decay gives an estimate of the growth."""

    is_exact = False

    def __init__(
        self,
        cost: FixedSample,
        K: Array,
        box: Box | None,
        optimizer: Optimizer | None,
        supervisor: Supervisor,
    ) -> None:
        self.cost = cost
        self._box = box
        self._optimizer = None if optimizer is None else within(optimizer, box)
        self._supervisor = supervisor.unwatched()
        self._random = np.random.default_rng(cost.terms[0].sampler.entropy)
        self._rounds = 0
        self._size = 1
        self.gain = K
        self.shift = cost.terms[0].shift
        self.growth = max(term.growth for term in cost.terms)

    def improve(self, with_extra_steps: bool) -> bool:
        self._rounds += 1
        if self._rounds > QUICK_ROUNDS:
            with_extra_steps = True
            self._grow_if_overfitted()
        cost = self.cost
        # The fraction of the cost that a close pole has may be as small as a single node's.
        sources = cost.terms[0].sampler.cost.probes.count
        suboptimality = min(ROUND_SUBOPTIMALITY, 1 / sources) if with_extra_steps else ROUND_SUBOPTIMALITY
        steps = EXTRA_STEPS if with_extra_steps else STEPS_A_ROUND
        optimizer = self._optimizer or local_optimizer(self._box, suboptimality, steps)
        until = None if self._optimizer is None else after(steps)
        start = Candidate(0, "homotopy", self._random)
        if self._optimizer is None and not self.gain.any():
            # The first step from no feedback has little noise, so it is worth its best length.
            first = self._supervisor.run(start, optimizer, cost.problem, self.gain, _when_far_too_weak(cost))
            candidate = first if first.stopped else replace(first, gain=rescaled(cost, first.gain, self._box))
        else:
            candidate = self._supervisor.run(start, optimizer, cost.problem, self.gain, until)
        if candidate.status is Status.INTERRUPTED:
            raise KeyboardInterrupt
        self.gain = candidate.gain
        self.growth = max(term.growth for term in cost.terms)
        cost.release()
        logger.info("under the shift %.4g the probes grow at %.4g", self.shift, self.growth)
        return not with_extra_steps or candidate.status is Status.MAX_ITERATIONS

    def _grow_if_overfitted(self) -> None:
        """Take a larger sample if the gain costs much more on other probes than on its own."""
        first = int(self._random.integers(2**62))
        if self.cost.is_exact or self._size >= LARGEST_SAMPLE:
            return
        if self.cost.redrawn(first).value(self.gain) > OVERFITTED * self.cost(self.gain).value:
            self._size *= GROWTH
            grown = self.cost.grown(self._size, first, self.gain)
            self.cost = grown if grown.is_finite(self.gain) else self.cost
            logger.info("the homotopy goes on with %d blocks", self._size)

    def moves_to(self, shift: float) -> bool:
        _require_time(self._supervisor)
        cost = self._under(shift)
        if not cost.is_finite(self.gain):
            return False
        self.cost = cost
        self.shift = shift
        return True

    def _under(self, shift: float) -> FixedSample:
        """The cost under another shift, which counts as infinite if it is far above the present one.

        Along a chain, a stable loop can amplify a disturbance exponentially, or have one exponentially slow
        mode. No descent gets back from there.
        """
        return self.cost.mapped(
            lambda term: term.changed(
                shift=shift,
                adi_settings=term.adi_settings._replace(ceiling=MAX_RISE * term.adi_settings.ceiling),
            )
        )

    def reaches(self, target: float) -> bool:
        # The gain has been fitted to its own probes, so others judge it.
        block = partial(replace, draws=[Draw(int(self._random.integers(2**62)))])
        return self._under(target).mapped(block).value(self.gain) < math.inf

    def is_stable(self, target: float) -> bool:
        """Whether the gain passes the stability test under a shift, however high its cost is there."""
        return all(self._decay(term, target).passed for term in self.cost.terms)

    def _decay(self, term: Term, target: float) -> Decay:
        loop = term.sampler.cost.geometry.loop(self.gain, target)
        return loop.decay(self._random, term.adi_settings.level, steps=term.adi_settings.max_steps)

    def stalled(self, target: float) -> StabilizationError:
        """The error that names a state of the mode which is in the way."""
        decays = [self._decay(term, target) for term in self.cost.terms]
        k = max(range(len(decays)), key=lambda k: decays[k].growth)
        mode = mode_text(
            self.cost.terms[k].sampler.cost.geometry.network.dt, decays[k]._replace(growth=self.shift)
        )
        wanted = f"with a margin of {-target:g}" if target else "that is stabilizing"
        owner = f" of plant {k}" if len(decays) > 1 else ""
        return StabilizationError(
            f"no gain {wanted} was found. The search does not get past state {decays[k].state}{owner}, "
            f"{mode}. Give the mask more entries around that state, or loosen the bounds"
        )


def _when_far_too_weak(cost: FixedSample) -> Monitor:
    return lambda record: Status.MAX_ITERATIONS if is_far_too_weak(cost, record.point) else None


def _require_no_marginal_mode(cost: SampledCost) -> None:
    """Raise if a fixed mode on the boundary is in the way. The test takes a factorization, so it waits."""
    for quadratic in cost.quadratics:
        if quadratic.misses_no_mode and not quadratic.geometry.network.set_aside:
            obstacle = quadratic.geometry.without_fixed_modes(quadratic.exposure).obstacle
            if obstacle is not None:
                raise fixed_mode_error(obstacle, cost.design_constraints.margin, is_marginal=True)


def _require_time(supervisor: Supervisor) -> None:
    if supervisor.out_of_time:
        raise StabilizationError("no stabilizing controller was found within max_time; allow more time")


def _under(term: Term, K: Array, shift: float, **settings: int) -> Term:
    """A term under a shift, in the precision that suits the loop of K."""
    term = term.changed(shift=shift, adi_settings=term.adi_settings._replace(**settings))  # type: ignore[arg-type]
    term.adi_settings = term.adi_settings._replace(
        precision=term.gains.loop(K).precision(term.adi_settings.level)
    )
    return term


def _under_first_shift(terms: Sequence[Term], K: Array, shift: float, supervisor: Supervisor) -> FixedSample:
    for attempt in range(1, MAX_RAISES):
        level = level_of(shift) if attempt > 1 else -math.inf
        steps = FIRST_STEPS * attempt
        cost = FixedSample(
            [
                _under(term, K, shift, level=int(max(term.adi_settings.level, level)), max_steps=steps)
                for term in terms
            ]
        )
        if cost.is_finite(K):
            return cost
        _require_time(supervisor)
        shift *= RAISE
    raise StabilizationError(
        "the loop's algebraic equations have no solution under the first gain; give another initial gain"
    )
