"""What a network's gain achieves, on probes that the search never saw."""

import itertools
import math
import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...checks import Array
from ...errors import StabilizationError
from ...geometry.network.gains import NetworkGeometry
from ...linalg.sparse.lanes import LANES
from ...linalg.sparse.stability import Decay
from ...systems.network import NetworkLoop
from .adjoint import Marching
from .sampled import Sampler

#: The standard error comes from at least so many independent samples.
SAMPLES = 32
#: More blocks make each sample better. They may take so many steps times states in all.
MOST_WORK = 1e7
#: The share of the cost that a march leaves out, and the share that stands for that and for rounding.
TAIL = 1e-6
BIAS = {np.float32: 2e-5, np.float64: 2e-6}
#: The shares of the estimated margin that are put to the test, in turn.
MARGIN_SHARES = (0.95, 0.8, 0.5, 0.2, 0.05, 0.01)


class Estimate(NamedTuple):
    """A cost, and its standard error."""

    value: float
    error: float


def estimated_cost(
    sampler: Sampler, loop: NetworkLoop, marching: Marching, steps: int, fresh: Iterator[int], deadline: float
) -> Estimate | None:
    """None if a block fails to die away. `steps` is about how many a block takes."""
    affordable = MOST_WORK / (steps * loop.network.size) if time.monotonic() < deadline else 1
    count = SAMPLES // LANES * 2 ** int(np.clip(math.log2(affordable * LANES / SAMPLES), 0, math.log2(LANES)))
    colours = min(count * LANES // SAMPLES, sampler.cost.probes.colours)
    marching = Marching(marching.precision, marching.level, TAIL)
    is_exact = sampler.cost.probes.count <= LANES  # each source then has a probe of its own
    if is_exact:
        colours = LANES
    numbers = list(itertools.islice(fresh, 1 if is_exact else count))
    blocks = list(sampler.blocks(loop, marching, numbers, colours=colours, with_gradient=False))
    if any(block is None for block in blocks):
        return None
    samples = np.reshape([block.values for block in blocks if block is not None], (-1, colours)).sum(axis=1)
    samples *= LANES / colours
    value = sampler.cost.direct(loop.K)[0] + samples.mean()
    spread = 0.0 if is_exact else samples.std(ddof=1) / math.sqrt(len(samples))
    return Estimate(float(value), math.hypot(spread, BIAS[marching.precision] * value))


def tested_margin(
    geometry: NetworkGeometry, K: Array, decay: Decay, least: float, level: int, discount: float = 1.0
) -> float:
    """A margin that passes the stability test. The true one is at least that, and mostly a little more.

    `decay` is a test that the loop has passed under the margin `least`. Both are those of the discounted
    network, and the result is that of the real one.
    """
    dt = geometry.network.dt
    estimate = min(-decay.growth, 1.0 if dt else math.inf)
    random = np.random.default_rng(0)
    trials = (share * estimate for share in MARGIN_SHARES if least < share * estimate < math.inf)
    passing = (m for m in trials if geometry.loop(K, -m).decay(random, level, steps=30 * decay.steps).passed)
    margin = next(passing, least)
    return margin - (1 - margin) * (discount**-0.5 - 1) if dt else margin + math.log(discount) / 2


def failed_test(decay: Decay) -> StabilizationError:
    """The error for a result that fails the final test of stability."""
    return StabilizationError(
        f"the gain that was found fails the stability test, by a mode of state {decay.state}; weight "
        "that state"
    )
