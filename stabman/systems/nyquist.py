"""How many more unstable poles a loop has than its rational approximation, by the argument principle.

The approximate loop has the part H where the true one has G, and M is its response around that part. The
ratio of their characteristic functions is ``det(I - M (G - H))``. Unlike an open loop's return difference it
has no poles on the axis to go around, and it is near 1 wherever the approximation is good.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..checks import Array

#: Between two frequencies a delay's phase, and the logarithm of the ratio, change by at most this.
STEP = 0.6


class Samples(NamedTuple):
    """The two open loops at some frequencies, the ratio, and a bound on the loops' gain at any phase."""

    frequencies: Array
    true: Array
    approximate: Array
    ratio: Array
    reach: Array


def samples_of(frequencies: Array, M: Array, G: Array, H: Array) -> Samples:
    """Build `Samples` from stacks of the responses M, G and H."""
    if M.shape[2] < M.shape[1]:  # the transposed loop has the same poles, and is narrower
        return samples_of(frequencies, M.mT, G.mT, H.mT)
    one = np.eye(M.shape[1])
    if M.shape[1:] == (1, 1):
        N = M / (1 + M * H + 1e-200)
        return Samples(
            frequencies,
            N * G,
            N * H,
            (1 - M * (G - H)).ravel(),
            (abs(N) * np.maximum(abs(G), abs(H))).ravel(),
        )
    N = np.linalg.solve((1 + 1e-14) * one + M @ H, M)
    sizes = abs(N) @ np.maximum(abs(G), abs(H))
    vector = np.ones((len(M), len(one), 1))
    for _ in range(8):  # towards the Perron vector; any positive one gives a bound
        image = sizes @ vector
        vector = image / (image.max(axis=1, keepdims=True) + 1e-300) + 0.3 * vector
    reach = (sizes @ vector / vector).max(axis=(1, 2))
    return Samples(frequencies, N @ G, N @ H, np.linalg.det(one - M @ (G - H)), reach)


def refined(sample: Callable[[Array], Samples], grid: Array, lag: float, budget: int) -> tuple[Samples, bool]:
    """Samples on a grid that grows until no turn can hide in it, and whether the budget was enough."""
    at = sample(grid)
    for _ in range(25):
        grid = at.frequencies
        change = np.maximum(np.diff(grid) * lag, abs(np.log(at.ratio[1:] / at.ratio[:-1])))
        coarse = np.flatnonzero((change > STEP) & ~_quiet(at))
        if not len(coarse) or len(grid) > budget or not at.reach[-1] < 1:
            return at, not len(coarse)
        more = sample((grid[coarse, None] + np.diff(grid)[coarse, None] * [0.25, 0.5, 0.75]).ravel())
        order = np.argsort(np.append(grid, more.frequencies))
        at = Samples(*(np.concatenate(pair)[order] for pair in zip(at, more, strict=True)))
    return at, False


def surplus(at: Samples) -> int | None:
    """The true loop's unstable poles less G's, minus the approximate loop's unstable poles less H's.

    It is None if the loop's gain stays above 1, as a delay then gives it unstable poles without end.
    """
    quiet = _quiet(at)
    if not quiet[-1] or not np.isfinite(at.ratio).all():
        return None
    total = np.angle(at.ratio[1:] / at.ratio[:-1])[~quiet].sum()
    # While the gain is below 1 nothing can go round, however fast it turns: the phase is the principal one.
    edges = np.diff(np.concatenate([[0], quiet]))
    ends = np.flatnonzero(edges)
    phases = [np.angle(1 - np.linalg.eigvals(loop[ends])).sum(axis=1) for loop in (at.true, at.approximate)]
    total -= edges[ends] @ (phases[0] - phases[1])
    # From the real axis to the first frequency, around the integrators of G.
    slope = math.log(abs(at.ratio[1] / at.ratio[0])) / math.log(at.frequencies[1] / at.frequencies[0])
    return -round((total + round(slope) * math.pi / 2) / math.pi)


def _quiet(at: Samples) -> Array:
    """The intervals in which the gain stays below 1, with room for a crest between their ends."""
    high = np.maximum(at.reach[1:], at.reach[:-1])
    low = np.minimum(at.reach[1:], at.reach[:-1])
    return (high < 0.3) | (high < np.cbrt(low) ** 2)
