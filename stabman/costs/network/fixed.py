"""The cost of one or more networks on a fixed sample of probes, which an ordinary optimizer can descend."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...caching import RecentCache, lazy
from ...checks import Array
from ...geometry.network.blocks import DAMPING
from ...geometry.network.gains import NetworkSet
from ...systems.matrices import MAX_DENSE_STATES
from ...systems.probes import Draw
from ..evaluation import OUTSIDE, Evaluation
from ..problem import GainProblem
from .adjoint import AdiSettings, Block, Wanted
from .exact import exact_block
from .sampled import SampledQuadratic, Sampler, Slopes, slopes_of

#: A trial gain is given up once its cost passes this multiple of the lowest cost so far.
CEILING = 1.5
#: An unstable trial gain never converges, so its ADI iteration is cut off after
#: STEP_LIMIT_FACTOR * (steps of the best gain) + STEP_LIMIT_SLACK steps.
STEP_LIMIT_FACTOR = 4
STEP_LIMIT_SLACK = 40
#: The factor by which the number of blocks grows from one sample to the next.
GROWTH = 4
#: The maximum number of blocks in a sample.
LARGEST_SAMPLE = 256
#: A fast node can be made unstable by a step that the metric finds short. So the model of the Hessian is
#: damped as by Levenberg and Marquardt: more after each trial gain that fails, and less after a success.
DAMPING_RISE = 10
DAMPING_FALL = 1.5
MAX_DAMPING = 0.03
#: Single precision loses the slow modes if the ADI shifts span more levels than this.
SINGLE_SPAN = 10
#: The fixed overhead of an ADI step. Work is counted in products of a matrix entry with a row of probes.
STEP_OVERHEAD = 6000
#: The products of a step for each entry of the loop's matrices.
STEP_PRODUCTS = 1.5
#: The dense equations of d states take this multiple of d^3.
DENSE_WORK = 0.25
#: The exact cost replaces a sample if its work is at most this multiple of the sample's.
EXACT_IS_WORTH = 3
#: The largest order at which dense equations give the exact cost.
MAX_EXACT_STATES = MAX_DENSE_STATES // 2


@dataclass(eq=False)
class Term:
    """One network's cost under a shift. It learns from each gain the ADI settings for the next."""

    sampler: Sampler
    adi_settings: AdiSettings
    shift: float = 0.0
    #: The sample; None stands for all sources at once, by dense equations.
    draws: Sequence[Draw] | None = (Draw(0),)
    #: The levels of the ADI shifts under the best gain so far, and the growth of the modes that they left.
    levels: Sequence[int] = (0,)
    growth: float = math.nan

    @lazy
    def gains(self) -> NetworkSet:
        """The gains whose growth is below the shift."""
        return NetworkSet(
            self.sampler.cost.geometry, self.sampler.entropy, range(1), shift=self.shift, kept=1
        )

    @property
    def is_exact(self) -> bool:
        """Whether the sample has no noise."""
        return self.draws is None or len(self.draws) == self.sampler.cost.probes.exact_size

    def changed(self, **changes: object) -> "Term":
        """A copy with some fields changed. It forgets the ceiling that the best gain has set."""
        changes.setdefault("adi_settings", self.adi_settings._replace(ceiling=math.inf))
        term = replace(self, **changes)  # type: ignore[arg-type]
        if term.shift == self.shift:
            term.gains = self.gains  # with the factorizations of the latest loop
        return term

    def work(self) -> tuple[float, float]:
        """The predicted work of one block of probes, and of the dense equations."""
        geometry = self.sampler.cost.geometry
        network = geometry.network
        step = STEP_OVERHEAD + STEP_PRODUCTS * (network.A.nnz + geometry.mask.count + network.size)
        states = np.count_nonzero(~network.algebraic)
        if states > MAX_EXACT_STATES or not network.is_semi_explicit:
            return len(self.levels) * step, math.inf
        return len(
            self.levels
        ) * step, DENSE_WORK * states**3 + 2 * step * self.sampler.cost.probes.exact_size

    @property
    def exact_size(self) -> float:
        """The work of the exact cost, as a number of blocks of probes."""
        block, dense = self.work()
        return min(dense / block, self.sampler.cost.probes.exact_size)

    def grown(self, size: float, first: int, dominant: Array | None = None) -> "Term":
        """A copy on `size` new blocks in double precision, or on the exact cost if that takes little more
        work.
        """
        probes = self.sampler.cost.probes
        draws = None
        if self.exact_size > EXACT_IS_WORTH * size:
            draws = probes.sample(int(size), first, dominant)
        elif self.exact_size == probes.exact_size:
            draws = probes.sample(probes.exact_size, first)
        return self.changed(
            draws=draws, adi_settings=self.adi_settings._replace(precision=np.float64, ceiling=math.inf)
        )

    def block(self, K: Array, wanted: Wanted) -> Block | None:
        """The results of the whole sample; None if the cost is infinite, or above the ceiling."""
        loop = self.gains.loop(K)
        if self.draws is not None:
            block = self.sampler.summed(loop, self.adi_settings, self.draws, wanted)
            if (
                block is None
                or self.adi_settings.precision is np.float64
                or np.ptp(block.levels) <= SINGLE_SPAN
            ):
                return block
            self.adi_settings = self.adi_settings._replace(precision=np.float64)
            return self.sampler.summed(loop, self.adi_settings, self.draws, wanted)
        # A shift between the slowest and the fastest modes needs the fewest doublings.
        level = (min(self.levels) + max(self.levels)) // 2
        with_gradient = wanted > Wanted.VALUE
        return exact_block(
            self.sampler.cost, loop, level, self.adi_settings.ceiling, with_gradient=with_gradient
        )

    def value(self, K: Array) -> float:
        """The cost at K, without a gradient. The term's settings are left as they are."""
        block = self.block(K, Wanted.VALUE)
        return math.inf if block is None else self._value_of(K, block)

    def _value_of(self, K: Array, block: Block) -> float:
        return self.sampler.cost.direct(self.gains.loop(K).K)[0] + float(block.values.sum())

    def evaluate(self, K: Array) -> SampledQuadratic | None:
        """The cost with its slopes; None if it is infinite."""
        if (block := self.block(K, Wanted.MODEL)) is None:
            return None
        cost = self.sampler.cost
        find_slopes = partial(slopes_of, cost, self.gains.loop(K).K, block)
        evaluation = SampledQuadratic(cost.geometry.layout, self._value_of(K, block), find_slopes)
        evaluation.resolution = self.adi_settings.tail
        self._latest = block._replace(gradient=None, moments=None)
        return evaluation

    def learn(self) -> None:
        """Take the settings that suited the latest gain, which is the best so far."""
        block = self._latest
        self.adi_settings = self.adi_settings._replace(ceiling=CEILING * block.values.sum())
        if self.draws is not None:
            self.growth, self.levels = block.growth, block.levels
            self.adi_settings = self.adi_settings._replace(
                level=Counter(block.levels).most_common(1)[0][0],
                max_steps=STEP_LIMIT_FACTOR * len(block.levels) + STEP_LIMIT_SLACK,
            )


class FixedSample:
    """The power mean of some terms, plus `barrier_weight` times the sum of some barriers.

    The power 1 gives their mean. A high power stands for the worst, and is smooth where two are equal.
    """

    def __init__(
        self,
        terms: Sequence[Term],
        power: float = 1.0,
        barriers: Sequence[Term] = (),
        barrier_weight: float = 0.0,
    ) -> None:
        self.terms = terms
        self.power = power
        self.barriers = barriers
        self.barrier_weight = barrier_weight
        #: Under the best gain so far: the cost without the barriers, and their sum.
        self.cost = self.barrier = math.inf
        #: The fraction of its diagonal that is added to the model of the Hessian.
        self.damping = DAMPING
        self._least = math.inf
        self._recent = RecentCache[Evaluation](2)

    @property
    def problem(self) -> GainProblem:
        """The problem for the optimizers."""
        return GainProblem(self.terms[0].gains, self, smooth=True)

    @property
    def is_exact(self) -> bool:
        """Whether no term has any noise."""
        return all(term.is_exact for term in (*self.terms, *self.barriers))

    def mapped(self, change: Callable[[Term], Term]) -> "FixedSample":
        """A sample with the same power and barrier weight, whose terms have each gone through `change`."""
        terms, barriers = (list(map(change, own)) for own in (self.terms, self.barriers))
        other = FixedSample(terms, self.power, barriers, self.barrier_weight)
        other.damping = self.damping if self._least < math.inf else DAMPING
        return other

    def grown(self, size: int, first: int, K: Array) -> "FixedSample":
        """A new sample of `size` blocks.

        Unless it is exact, one more block holds the sources that cost most under K.
        """

        def grown(term: Term) -> Term:
            if (plain := term.grown(size, first)).is_exact:
                return plain
            dominant = term.sampler.dominant_sources(plain.gains.loop(K), plain.adi_settings, first + size)
            return term.grown(size, first, dominant)

        return self.mapped(grown)

    def redrawn(self, first: int) -> "FixedSample":
        """A sample of the same size with other random signs, whose blocks have numbers from `first` on."""

        def redrawn(term: Term) -> Term:
            if term.draws is None:
                return term.changed()
            offset = first - term.draws[0].number
            return term.changed(draws=[draw._replace(number=draw.number + offset) for draw in term.draws])

        return self.mapped(redrawn)

    def release(self) -> None:
        """Free the factorizations and evaluations.

        A problem refers to itself, so they would otherwise linger.
        """
        self._recent.clear()
        for term in (*self.terms, *self.barriers):
            term.gains.release()

    def __call__(self, K: Array) -> Evaluation:
        return self._recent.get(K.tobytes(), lambda: self._evaluate(K))

    def is_finite(self, K: Array) -> bool:
        """Whether the probes decay under a gain."""
        return self(K).value < math.inf

    def value(self, K: Array) -> float:
        """The combined cost at K, without a gradient."""
        values = np.array([term.value(K) for term in (*self.terms, *self.barriers)])
        return float(self._weights(values) @ values) if np.isfinite(values).all() else math.inf

    def _weights(self, values: Array) -> Array:
        """The derivative of the combination in each value. Their inner product is the combination itself."""
        fractions = values[: len(self.terms)] / (values[: len(self.terms)].max() or 1.0)
        mean = np.mean(fractions**self.power) ** (1 / self.power) or 1.0
        slopes = (fractions / mean) ** (self.power - 1) / len(fractions)
        return np.append(slopes, [self.barrier_weight] * len(self.barriers))

    def _evaluate(self, K: Array) -> Evaluation:
        parts = []
        for term in (*self.terms, *self.barriers):
            if (part := term.evaluate(K)) is None:
                self.damping = min(DAMPING_RISE * self.damping, MAX_DAMPING)
                return OUTSIDE
            parts.append(part)
        values = np.array([part.value for part in parts])
        weights = self._weights(values)
        evaluation = parts[0]
        if len(parts) > 1:
            evaluation = SampledQuadratic(
                parts[0].layout, float(weights @ values), partial(_mixed, parts, weights)
            )
            evaluation.resolution = parts[0].resolution
        evaluation.damping = DAMPING if self.is_exact else self.damping
        if evaluation.value < self._least:
            self.damping = max(self.damping / DAMPING_FALL, DAMPING)
            self._least = evaluation.value
            self.barrier = float(values[len(self.terms) :].sum())
            self.cost = evaluation.value - self.barrier_weight * self.barrier
            for term in (*self.terms, *self.barriers):
                term.learn()
            # A term that counts little may rise far, while the whole falls.
            for term, weight in (
                zip((*self.terms, *self.barriers), weights, strict=True) if len(parts) > 1 else ()
            ):
                is_barrier = term in self.barriers
                highest = evaluation.value / weight if is_barrier else len(self.terms) * evaluation.value
                term.adi_settings = term.adi_settings._replace(ceiling=CEILING * highest)
        return evaluation


def _mixed(parts: Sequence[SampledQuadratic], weights: Array) -> Slopes:
    """The slopes of a weighted sum. A part's moments are scaled by its curvatures over the first's."""
    slopes = [part.slopes for part in parts]
    factors = weights * [np.median(own.curvatures / slopes[0].curvatures) for own in slopes]
    return Slopes(
        weights @ [own.gradient for own in slopes],
        factors @ [own.moments for own in slopes],
        slopes[0].curvatures,
    )
