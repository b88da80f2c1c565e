"""A network's exact cost from dense matrices, which is quicker than a probe for each source if it is small.

One ADI step is a linear map S of the residual. The sum over all steps, and its adjoint, are then two Stein
equations in S, on the differential states alone.
"""

import numpy as np

from ...checks import Array
from ...linalg.domain import domain_of
from ...linalg.equations.lyapunov import Lyapunov
from ...linalg.sparse.adi import advanced
from ...linalg.sparse.factors import Singular
from ...linalg.sparse.lanes import LANES, add_inner_products, empty_block, lane_blocks
from ...systems.network import NetworkLoop
from .adjoint import Block
from .steps import StepCost, input_curvatures
from .weights import NetworkCost


def exact_block(
    cost: NetworkCost, loop: NetworkLoop, level: int, ceiling: float, *, with_gradient: bool
) -> Block | None:
    """The results of all sources at once, by the shift of this level. None if the loop is not stable."""
    network, geometry = loop.network, cost.geometry
    rows = np.flatnonzero(~network.algebraic)
    steps = StepCost(cost, loop, np.float64)
    scheme = loop.scheme(np.float64)
    try:
        stage = scheme.stage(level)
    except Singular:
        return None

    def joined(blocks: list[Array]) -> Array:
        return np.hstack(blocks)[:, : len(rows)]

    def spread(X: Array) -> Array:
        """A matrix on the differential equations, with zeros on the others."""
        whole = np.zeros((network.size, X.shape[1]))
        whole[rows] = X
        return whole

    results = [advanced(stage, scheme.started(W)) for W in lane_blocks(spread(np.eye(len(rows))))]
    states = [V for V, _ in results]
    step = joined([W[rows] for _, W in results])
    if not np.isfinite(step).all() or not (stein := Lyapunov(step, domain_of(True))).stable:
        return None

    signs = [
        cost.probes.signs(0, draw).astype(float) for draw in cost.probes.sample(cost.probes.exact_size, 0)
    ]
    starts = [scheme.started(steps.sources.times(block))[rows] for block in signs]
    root = np.hstack(starts)
    residuals = stein.solve(root @ root.T)
    H = joined(states)
    # The Gramian is weight H residuals H', so each column of H is paired with one of this product.
    partners = H @ residuals
    right, Z, on_controls = (
        empty_block(size, float) for size in (network.size, network.size, loop.K.shape[0])
    )
    weighted = []
    for V in states:
        steps.slopes(stage.weight, V, steps.controls(V), right, on_controls)
        weighted.append(right.copy())
    value = np.vdot(joined(weighted), partners)
    if not 0 <= value <= ceiling:
        return None
    block = Block(np.pad([value], (0, LANES - 1)), [level])
    if not with_gradient:
        return block

    one_step = H.T @ joined(weighted)
    to_come = stein.solve((one_step + one_step.T) / 2, transpose=True)
    gradient = np.zeros(geometry.mask.count)
    moments = np.zeros(len(geometry.layout.pairs[0]))
    columns = zip(states, lane_blocks(network.C @ partners), lane_blocks(spread(to_come @ step)), strict=True)
    for V, measured, on_residual in columns:
        steps.back(stage, V, steps.controls(V), on_residual, (right, Z, on_controls))
        add_inner_products(geometry.mask.positions, on_controls, measured, 2.0, gradient)
        add_inner_products(geometry.layout.pairs, steps.measured(V), measured, stage.weight, moments)
    for own, start in zip(signs, starts, strict=True) if cost.noise is not None else ():
        steps.add_noise_slope(own, spread(to_come @ start), gradient)
    B = loop.scale * network.B[rows]
    through_states = (B.T * (B.T @ to_come)).sum(axis=1) if network.dt else 0.0
    return block._replace(
        gradient=geometry.mask.parameters(gradient),
        moments=moments,
        curvatures=input_curvatures(cost, through_states),
    )
