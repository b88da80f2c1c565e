"""Which states and inputs of a network pay its LQR cost."""

import numpy as np

from ...checks import Array
from ...linalg.sparse.adi import advanced
from .adjoint import Wanted
from .fixed import Term
from .steps import StepCost


def node_costs(term: Term, K: Array) -> tuple[Array, Array]:
    """The diagonals of ``Q Y`` and ``R K C Y C'K'``, on the probes of a term whose cost is finite."""
    sampler, precision = term.sampler, term.adi_settings.precision
    probes = sampler.cost.probes
    draws = probes.sample(probes.exact_size, 0) if term.draws is None else term.draws
    loop = term.gains.loop(K)
    scheme = loop.scheme(precision)
    steps = StepCost(sampler.cost, loop, precision)
    Q, R = steps.weights(1.0)
    of_states, of_inputs = np.zeros(loop.network.size), np.zeros(loop.K.shape[0])
    for draw, block in zip(draws, sampler.blocks(loop, term.adi_settings, draws, Wanted.VALUE), strict=True):
        assert block is not None
        W = scheme.started(steps.sources.times(probes.signs(sampler.entropy, draw).astype(precision)))
        for stage in map(scheme.stage, block.levels):
            V, W = advanced(stage, W)
            for total, weight, X in ((of_states, Q, V), (of_inputs, R, steps.controls(V))):
                total += (
                    draw.weight * stage.weight * np.einsum("il,il->i", X, weight.times(X, np.empty_like(X)))
                )
    return of_states, of_inputs
