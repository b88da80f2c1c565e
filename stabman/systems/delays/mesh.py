"""A first mesh for the step response of a loop with delays."""

import math

import numpy as np

from ...checks import Array
from ..grids import sorted_once

#: The number of time constants after which a mode has decayed.
LIFETIME = 16
#: The longest interval, in time constants of the fastest living mode.
REACH = 1.5
#: After a kink, the intervals grow by this factor from the fastest time constant on.
GRADING = 3
#: The echoes of the step are followed until they have faded to this fraction.
FADED = 1e-6
#: The minimum number of echoes followed.
MIN_ECHOES = 5
#: The maximum number of echoes followed.
MAX_ECHOES = 60
#: The maximum number of kinks in the mesh.
MAX_KINKS = 200
#: The approximate maximum number of intervals that follow the modes.
MAX_INTERVALS = 1500


def first_mesh(delays: Array, poles: Array, fastest: float, echo: float, also: float | None) -> Array:
    """The ends of intervals on which the response is smooth, from 0 until it has settled.

    The step comes back at each sum of the delays as a kink, `echo` times as strong each time, and excites the
    modes up to the rate `fastest`. `poles` approximate the slow modes of the whole loop.
    """
    kinks = _kinks(np.unique(delays[delays > 0]), echo)
    gaps = np.diff(kinks, append=kinks[-1] + delays.max())
    levels = max(math.ceil(math.log(fastest * gaps.max() + 1e-300, GRADING)), 0)
    offsets = GRADING ** np.arange(min(levels, 30), dtype=float) / (fastest or 1.0)
    graded = (kinks[:, None] + offsets)[offsets < gaps[:, None] / 2]

    lives = LIFETIME / np.maximum(abs(poles.real), 1e-9 * abs(poles) + 1e-300)
    end = max(lives.max(), 2 * kinks[-1], 1.5 * (also or 0))
    ends = [0.0]
    while ends[-1] < end:
        now = ends[-1]
        rate = abs(poles[lives > now]).max(initial=0.0)
        step = min(REACH / (rate + 1e-300), max(now, delays.max()))
        if len(ends) > MAX_INTERVALS:  # the loop is all but unstable
            step = max(step, now / 20)
        ends.append(now + step)

    # An end that is close to a kink would only leave a sliver.
    smooth = np.array(ends[1:])
    sharp = np.sort(np.concatenate([kinks, graded]))
    after = np.searchsorted(sharp, smooth)
    distances = np.minimum(
        abs(sharp[after - 1] - smooth), abs(sharp[after.clip(max=len(sharp) - 1)] - smooth)
    )
    return sorted_once(np.concatenate([sharp, smooth[distances > np.diff(ends) / 3]]), 1e-12)


def _kinks(delays: Array, echo: float) -> Array:
    """0, and the earliest sums of the delays."""
    fading = math.log(min(max(echo, 1e-3), 0.99))
    echoes = min(max(math.ceil(math.log(FADED) / fading), MIN_ECHOES), MAX_ECHOES)
    kinks = np.zeros(1)
    for _ in range(echoes):
        more = sorted_once(np.append(kinks, kinks[:, None] + delays))
        if len(more) > MAX_KINKS and len(kinks) > 1:
            break
        kinks = more
    return kinks
