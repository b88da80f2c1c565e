"""The test of a large system's stability, by Gaussian probes.

Let l be the unit left eigenvector of a mode that is not stable. `AdiIteration` never shrinks ``l'W``, and for
`LANES` standard Gaussian probes ``|l'W|^2`` begins at no less than half of a chi-squared number with that
many degrees of freedom. So the squared residual falls below `PASSED` with a chance of less than `DOUBT`.
"""

import math
import time
from typing import NamedTuple

import numpy as np
import scipy.sparse.linalg

from ...checks import Array, Sparse
from .adi import AdiIteration, Scheme, algebraic_rows
from .factors import Singular
from .lanes import block_like, empty_block

PASSED = 0.1
DOUBT = 1e-12
#: A residual whose square has grown by this factor is taken to grow for ever.
RUNAWAY = 1e12
#: The budget of an ADI iteration, in steps times states.
MAX_WORK = 4e8
#: The range to which the number of steps from that budget is clipped.
MAX_STEPS = 1000, 50_000


class Decay(NamedTuple):
    """The result of a stability test."""

    passed: bool
    #: An estimate of the spectral abscissa, or the radius less one, from the modes left in the probes.
    growth: float
    #: The probes' final states, in which the least stable modes stand out.
    states: Array
    steps: int
    #: Whether it failed by a mode that cannot be told from a marginal one.
    is_marginal: bool = False
    #: The smallest ADI shift that was used, which is about the rate of the slowest mode.
    slowest: float = math.inf

    @property
    def state(self) -> int:
        """The index of the state that the least stable modes move most."""
        return int(np.nan_to_num(abs(self.states)).max(axis=1).argmax())


def max_steps(states: int) -> int:
    """The number of ADI steps after which a system of this size counts as not stable."""
    return int(np.clip(MAX_WORK / states, *MAX_STEPS))


def decay_of(
    scheme: Scheme,
    W: Array,
    level: int,
    *,
    steps: int | None = None,
    deadline: float = math.inf,
) -> Decay:
    """Iterate the probes W of `gaussian_probes` until they pass, blow up, or have used their steps."""
    adi = AdiIteration(scheme, W, level)
    V = block_like(W)
    V[:] = W
    try:
        for _ in range(steps or max_steps(len(W))):
            adi.step(V)
            is_open = PASSED <= adi.sizes[-1] < RUNAWAY * adi.sizes[0] and not adi.is_stuck
            if not is_open or time.monotonic() > deadline:
                break
        passed = adi.sizes[-1] < PASSED
        count = len(adi.levels)
        growth = adi.growth()
    except Singular:
        return Decay(False, math.inf, V, len(adi.levels))
    return Decay(passed, growth, V, count, adi.is_stuck, scheme.ratio ** min(adi.levels))


def gaussian_probes(E: Sparse, random: np.random.Generator, *, is_semi_explicit: bool = True) -> Array:
    """Standard Gaussian probes in the range of E. If E is semi-explicit, its zero rows tell that range."""
    W = random.standard_normal(out=empty_block(E.shape[0], float))
    if is_semi_explicit:
        W[algebraic_rows(E)] = 0
        return W
    W = E @ W
    return W / scipy.sparse.linalg.norm(E, axis=1)[~algebraic_rows(E)].min()
