"""Whether measured data can vouch for a loop's stability."""

from collections.abc import Iterable
from typing import cast

import numpy as np

from ...checks import Array
from ...errors import InputError
from ...systems.nyquist import Samples
from ..elements.measured import Tabulated
from .exact_loop import GeneralizedPlant

#: At the ends of the data a result's loop gain must be this factor away from 1. Otherwise the search has been
#: held back by the data, and not by the goals.
CLEAR = 1.25
#: The largest turn of the data's phase between two samples, in radians.
MAX_TURN = 2.1
#: The largest turn near the crossover.
MAX_TURN_NEAR = 1.0
#: The largest change of the return difference's logarithm between two samples near the crossover.
MAX_STEP = 1.2


def measured(generalized: GeneralizedPlant) -> list[tuple[str, Tabulated]]:
    """The measured elements, each with the words that name it."""
    pairs = zip(generalized.approximated, generalized.exact, strict=True)
    return [
        (f"the data of the FrequencyResponse at {port.signal!r}", part)
        for port, part in pairs
        if isinstance(part, Tabulated) and part.measured
    ]


def uncovered(
    generalized: GeneralizedPlant, K: Array, room: float = 1.0, *, thorough: bool = True
) -> str | None:
    """Why the data does not cover the loop's crossovers, if it does not."""
    closed = generalized.closed(K, thorough)
    period = float(generalized.interconnection.graph.dt) or 1.0
    for owner, part in measured(generalized):
        closed.stable()
        samples = cast(Samples, closed.counted)
        low, high = part.marks[[0, -1]]
        beyond = samples.reach[samples.frequencies >= min(high * (1 - 1e-7), samples.frequencies[-1])].max()
        if beyond * room >= 1:
            return (
                f"{owner} does not cover the crossover: it ends at {high / period:.4g} rad/s, and the "
                f"loop's gain from there on is up to {beyond:.3g}. Measure higher, or limit the bandwidth"
            )
        sizes = abs(np.linalg.eigvals(samples.true[samples.frequencies <= low * (1 + 1e-7)]))
        # A crossover below the data changes how many of the loop's eigenvalues lie outside the unit circle.
        outside = np.append(np.count_nonzero(sizes > room, axis=1), np.count_nonzero(sizes[-1] > 1 / room))
        if outside.min() < outside.max() and (sizes > 1).any():
            return (
                f"{owner} does not cover the crossover: it begins at {low / period:.4g} rad/s, and the "
                f"loop's gain reaches 1 there or below. Measure lower"
            )
    return None


def too_coarse(generalized: GeneralizedPlant, K: Array) -> str | None:
    """Where a turn around the critical point could hide between two samples, if anywhere."""
    for owner, part in measured(generalized):
        data = generalized.closed(K).samples(part.marks)
        G = part(part.marks).reshape(len(part.marks), -1)
        G = G / (np.median(abs(G), axis=0) + 1e-300)
        size = data.true.shape[1]
        turns = abs(np.angle((G[1:] * G[:-1].conj()).sum(axis=1)))
        difference = np.linalg.det(np.eye(size) - data.true)
        steps = abs(np.log(difference[1:] / difference[:-1])) / size**0.5
        low, high = np.sort([data.reach[1:], data.reach[:-1]], axis=0)
        matters = high > 0.5
        near_crossover = low < 2
        too_far_apart = (turns > MAX_TURN) | (near_crossover & ((turns > MAX_TURN_NEAR) | (steps > MAX_STEP)))
        for k in np.flatnonzero(matters & too_far_apart)[:1]:
            first, second = part.marks[k : k + 2] / (float(generalized.interconnection.graph.dt) or 1.0)
            return (
                f"{owner} is too coarse near the crossover to count encirclements, between {first:.4g} and "
                f"{second:.4g} rad/s. Measure more frequencies there"
            )
    return None


def require_vouched(generalized_plants: Iterable[GeneralizedPlant], K: Array) -> None:
    """Raise unless the data decides the stability of all these loops."""
    for generalized in generalized_plants:
        if not generalized.closed(K).loop.defined:
            continue
        if fault := too_coarse(generalized, K) or uncovered(generalized, K, CLEAR):
            raise InputError(fault)
