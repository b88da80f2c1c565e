"""The final check of a network's gain: the stability test, and the cost on probes new to the search."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from ....checks import Array
from ....costs.network.fixed import FixedSample, Term
from ....costs.network.judging import Estimate, estimated_cost, failed_test, tested_margin
from ....linalg.sparse.stability import Decay
from ....optimizers.result import Status
from ....search.candidate import Candidate
from ....search.verdict import LimitReport, Verdict, bounds_report
from ....systems.probes import block_generator
from .descent import SampledCost

#: A margin is active if the one that is confirmed is below this multiple of it.
ACTIVE_MARGIN = 1.2
#: The barrier's slope in the margin is a difference over this fraction of the margin.
MARGIN_STEP = 2e-3


@dataclass(frozen=True, eq=False)
class SampledVerdict(Verdict):
    """A verdict with the estimate of each plant's cost, whose probes can be run again."""

    estimates: Sequence[Estimate] = field(kw_only=True)


def judged(
    cost: SampledCost,
    found: Candidate,
    sample: FixedSample,
    suboptimality: float,
    first: int,
    deadline: float,
) -> Candidate:
    """The last iterate that passes the stability test. A mode that no probe excites may be unstable."""
    sample.terms[0].sampler.spares.clear()
    last = len(found.history) - 1
    for k in dict.fromkeys([last, last // 2, last // 4, 0]):
        K = found.history[k].point
        decays = []
        for term in sample.barriers or sample.terms:
            decay = term.gains.loop(K).decay(block_generator(cost.entropy, first), term.adi_settings.level)
            if not decay.passed:
                break
            decays.append(decay._replace(states=np.zeros((0, 0))))  # the verdict keeps nothing large
        else:
            estimates = [
                each for term in sample.terms if (each := estimated_cost(term, K, first + 1, deadline))
            ]
            if len(estimates) == len(sample.terms):
                found = found if k == last else found.rewound(k).ending(Status.STABILITY_BOUNDARY)
                verdict = _verdict(
                    cost, sample, K, decays, estimates, suboptimality if k == last else math.nan
                )
                for term in (*sample.terms, *sample.barriers, *(each.term for each in estimates)):
                    term.gains.release()
                    term.sampler.spares.clear()
                return replace(found, gain=K, cost=verdict.cost, verdict=verdict, memory=None, final=True)
    raise failed_test(decay)


def _verdict(
    cost: SampledCost,
    sample: FixedSample,
    K: Array,
    decays: Sequence[Decay],
    estimates: Sequence[Estimate],
    suboptimality: float,
) -> SampledVerdict:
    values, errors = np.array([(each.value, each.error) for each in estimates]).T
    worst = int(values.argmax())
    # The plants share their probes, so their errors add up.
    error = errors[worst] if cost.over == "worst" else errors.mean()
    find_margin = partial(_min_margin, sample.barriers or sample.terms, K, decays, cost.discount)
    limits = []
    if (box := cost.design_constraints.box) is not None:
        # The multipliers are estimated on the last sample of the search.
        evaluation = sample.mapped(Term.changed)(K)
        limits.append(bounds_report(box, K, -evaluation.gradient if evaluation.value < math.inf else None))
    if wanted := cost.design_constraints.margin:
        margin = max(find_margin(), wanted)
        find_margin = partial(float, margin)
        step = MARGIN_STEP * wanted
        rise = sum(
            term.changed().value(K) - term.changed(shift=term.shift + step).value(K)
            for term in sample.barriers
        )
        is_active = margin < ACTIVE_MARGIN * wanted
        multiplier = sample.barrier_weight * rise / step if is_active else 0.0
        limits.append(LimitReport("margin", margin, wanted, multiplier, is_active, True))
    total = cost.total(values.tolist())
    return SampledVerdict(
        total, find_margin, tuple(limits), float(error), worst, suboptimality, estimates=estimates
    )


def _min_margin(terms: Sequence[Term], K: Array, decays: Sequence[Decay], discount: float) -> float:
    return min(
        tested_margin(term.sampler.cost.geometry, K, decay, -term.shift, term.adi_settings.level, discount)
        for term, decay in zip(terms, decays, strict=True)
    )
