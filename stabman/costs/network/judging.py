"""What a network's gain achieves, on probes that the search never saw."""

import math
import time
from typing import NamedTuple

import numpy as np

from ...checks import Array
from ...errors import StabilizationError
from ...geometry.network.gains import NetworkGeometry
from ...linalg.sparse.lanes import LANES
from ...linalg.sparse.stability import Decay
from ...systems.probes import Draw
from .adjoint import AdiSettings, Wanted
from .fixed import Term

#: The minimum number of independent samples behind the standard error.
SAMPLES = 32
#: The budget of the final estimate, in steps times states. More blocks make each sample less noisy.
MAX_WORK = 1e7
#: The fraction of the cost that the final ADI iteration leaves out.
TAIL = 1e-6
#: For each precision, the relative error that stands for that tail and for rounding.
BIAS = {np.float32: 2e-5, np.float64: 2e-6}
#: Single precision biases the cost of the slow modes if the ADI shifts span more levels than this.
UNBIASED_SPAN = 4
#: A relative standard error above this shows that a few modes swamp the estimate.
SWAMPED = 0.01
#: The fractions of the estimated margin that are put to the test, in turn.
MARGIN_FRACTIONS = np.array([0.95, 0.8, *0.5 * 0.1 ** np.arange(8)])
#: Bisection then brings the margin that fails within this factor of the one that passes.
TIGHT = 1.4
#: The margin is below this multiple of the least ADI shift.
SLOWEST_FACTOR = 10
#: A test near the true margin may take this multiple of the first test's steps.
LONGER = 30


class Estimate(NamedTuple):
    """A cost, its standard error, and the term that gave it."""

    value: float
    error: float
    term: Term


def estimated_cost(term: Term, K: Array, first: int, deadline: float) -> Estimate | None:
    """The cost on blocks with numbers from `first` on, or exactly. None if a block fails to decay."""
    sampler = term.sampler
    loop = term.gains.loop(K)
    is_stiff = max(term.levels) - min(term.levels) > UNBIASED_SPAN
    adi_settings = AdiSettings(
        np.float64 if is_stiff else term.adi_settings.precision, term.adi_settings.level, TAIL
    )
    term = term.changed(adi_settings=adi_settings)
    has_time = time.monotonic() < deadline
    if term.is_exact and (has_time or term.draws is None or len(term.draws) == 1):
        return _exact(term, K)

    affordable = MAX_WORK / (len(term.levels) * loop.network.size) if has_time else 1
    count = SAMPLES // LANES * 2 ** int(np.clip(math.log2(affordable * LANES / SAMPLES), 0, math.log2(LANES)))
    if term.exact_size <= count:
        return _exact(term.grown(count, first), K)
    colours = min(count * LANES // SAMPLES, sampler.cost.probes.colours)
    draws = [Draw(first + k, 1 / count, colours) for k in range(count)]
    estimate = _sampled(term.changed(draws=draws), K)
    if estimate is None or estimate.error <= SWAMPED * estimate.value or not has_time:
        return estimate
    # A few slow modes carry the cost, so they are taken exactly.
    dominant = sampler.dominant_sources(loop, adi_settings, first + count)
    draws = [draw._replace(number=draw.number + count + 1, dominant=dominant) for draw in draws]
    draws.append(Draw(first, dominant=dominant, is_dominant=True))
    return None if dominant is None else _sampled(term.changed(draws=draws), K)


def _exact(term: Term, K: Array) -> Estimate | None:
    value = term.value(K)
    return Estimate(value, BIAS[term.adi_settings.precision] * value, term) if value < math.inf else None


def _sampled(term: Term, K: Array) -> Estimate | None:
    assert term.draws is not None
    loop = term.gains.loop(K)
    value = term.sampler.cost.direct(loop.K)[0]
    samples = []
    for draw, block in zip(
        term.draws, term.sampler.blocks(loop, term.adi_settings, term.draws, Wanted.VALUE), strict=False
    ):
        if block is None:
            return None
        value += draw.weight * block.values.sum()
        if draw.colours is not None:
            samples += list(block.values.reshape(-1, draw.colours).sum(axis=1) * LANES / draw.colours)
    spread = np.std(samples, ddof=1) / math.sqrt(len(samples))
    return Estimate(float(value), math.hypot(spread, BIAS[term.adi_settings.precision] * value), term)


def tested_margin(
    geometry: NetworkGeometry, K: Array, decay: Decay, least: float, level: int, discount: float = 1.0
) -> float:
    """A margin that passes the stability test. The true one is at least as large, and mostly a little larger.

    The loop has passed the test `decay` under the margin `least`. Both refer to the discounted network, and
    the result refers to the real one.
    """
    dt = geometry.network.dt
    random = np.random.default_rng(0)

    def passes(margin: float) -> bool:
        return geometry.loop(K, -margin).decay(random, level, steps=LONGER * decay.steps).passed

    # Where the modes span many decades, the last step's growth may come from fast ones, or rounding.
    highest = min(SLOWEST_FACTOR * decay.slowest, 1.0 if dt else math.inf)
    failed = min(-decay.growth, highest) if decay.growth < 0 else highest
    margin = least
    for trial in failed * MARGIN_FRACTIONS:
        if trial <= least or passes(trial):
            margin = max(trial, least)
            break
        failed = trial
    while margin > 0 and failed > TIGHT * margin:
        middle = math.sqrt(margin * failed)
        margin, failed = (middle, failed) if passes(middle) else (margin, middle)
    return margin - (1 - margin) * (discount**-0.5 - 1) if dt else margin + math.log(discount) / 2


def failed_test(decay: Decay) -> StabilizationError:
    """The error for a result that fails the final test of stability."""
    return StabilizationError(
        f"the gain that was found fails the stability test, by a mode of state {decay.state}; weight "
        "that state"
    )
