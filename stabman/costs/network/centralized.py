"""How much the best state feedback would save over a network's gain, without a Riccati equation.

For each probe the cost is minimized over an open-loop correction of the inputs, by conjugate gradients. The
ADI step is the implicit midpoint rule, which keeps the Riccati identity, so there is no error of
discretization.
"""

import math

import numpy as np

from ...checks import Array
from ...linalg.sparse.adi import Stage, advanced
from ...linalg.sparse.lanes import LANES, empty_block
from ...systems.probes import Draw
from .adjoint import MAX_KEPT, Wanted
from .fixed import Term
from .steps import StepCost

#: The iterations end once one saves less than this fraction of the saving's standard error.
SETTLED = 0.1
MAX_ITERATIONS = 30
#: The iterations that were not made are taken to save this multiple of the last one's saving.
STILL_TO_COME = 2
#: The fraction of the cost that the steps leave out.
TAIL = 1e-5
#: The number of arrays with the inputs of every step that conjugate gradients keep.
KEPT_INPUTS = 4


def centralized_saving(term: Term, K: Array, number: int) -> tuple[float, float] | None:
    """The saving and its standard error, on the block of this number. None if it would not fit in memory."""
    draw = Draw(number, colours=1)
    term = term.changed(draws=[draw], adi_settings=term.adi_settings._replace(tail=TAIL, ceiling=math.inf))
    cost = term.sampler.cost
    if cost.noise is not None or (block := term.block(K, Wanted.MODEL)) is None or block.curvatures is None:
        return None
    loop, precision = term.gains.loop(K), term.adi_settings.precision
    rows = loop.network.size + KEPT_INPUTS * loop.K.shape[0]
    if len(block.levels) * rows * LANES * np.dtype(precision).itemsize > MAX_KEPT:
        return None
    scheme = loop.scheme(precision)
    stages = [scheme.stage(level) for level in block.levels]
    steps = StepCost(cost, loop, precision)
    first = scheme.started(
        steps.sources.times(cost.probes.signs(term.sampler.entropy, draw).astype(precision))
    )
    scales = (1 / np.outer([stage.weight for stage in stages], block.curvatures)).astype(precision)[
        :, :, None
    ]

    residual = _slopes(steps, stages, first, np.zeros((len(stages), loop.K.shape[0], LANES), precision))
    direction = -scales * residual
    sizes = -_lane_products(residual, direction)
    savings = np.zeros(LANES)
    for _ in range(MAX_ITERATIONS):
        product = _slopes(steps, stages, np.zeros_like(first), direction)
        lengths = sizes / (_lane_products(direction, product) + 1e-300)
        savings += lengths * sizes
        error = savings.std(ddof=1) * math.sqrt(LANES)
        to_come = STILL_TO_COME * float(lengths @ sizes)
        if lengths @ sizes <= max(SETTLED * error, TAIL * block.values.sum()):
            break
        residual += lengths.astype(precision) * product
        scaled = scales * residual
        earlier, sizes = sizes, _lane_products(residual, scaled)
        direction *= (sizes / (earlier + 1e-300)).astype(precision)
        direction -= scaled
    return float(savings.sum()), math.hypot(error, to_come)


def _lane_products(X: Array, Y: Array) -> Array:
    return sum((np.einsum("il,il->l", x, y) for x, y in zip(X, Y, strict=True)), np.zeros(LANES))


def _slopes(steps: StepCost, stages: list[Stage], W: Array, corrections: Array) -> Array:
    """Half of the cost's derivative in the corrections, of which each step has a block."""
    states = []
    for stage, correction in zip(stages, corrections, strict=True):
        driven = steps.input_matrix(stage.in_solve, 1.0).times(correction, W)
        V, following = advanced(stage._replace(carried=False), driven)
        W = following + W if stage.carried else following
        if stage.in_step:
            steps.input_matrix(-stage.in_step, 0.0).times(correction, W, W)
        states.append(V)
    slopes = np.empty_like(corrections)
    on_residual = np.zeros_like(W)
    right, Z = (empty_block(len(W), W.dtype) for _ in range(2))
    for k, stage in reversed(list(enumerate(stages))):
        V = states.pop()
        steps.back(stage, V, steps.controls(V, corrections[k]), on_residual, (right, Z, slopes[k]))
        on_residual = on_residual + Z if stage.carried else Z.copy()
    return slopes
