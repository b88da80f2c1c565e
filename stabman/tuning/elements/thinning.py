"""A long measured response, made short and smooth enough for a search."""

import numpy as np
import scipy.ndimage

from ...checks import Array
from ...systems.grids import sweep

#: The search looks at only some samples of a longer response than this, and the result is checked on all.
THINNED_ABOVE = 500
#: The number of samples in each decade that a thinned response keeps.
THINNED_PER_DECADE = 16
#: A thinned response also keeps any sample whose logarithm is this far from the line between its neighbours.
THINNED_ERROR = 0.05
#: A response is noisy if its logarithm's third differences are typically above this.
NOISY = 1e-3
#: Noise is averaged over this fraction of the samples, on each side.
SMOOTHING = 1 / 1000


def thinned(frequencies: Array, response: Array) -> Array:
    """The indices of samples that keep the shape of a long response.

    They are evenly spaced in the logarithm at first. Then the sample that lies farthest from the line between
    two kept ones is added, wherever one lies far (Douglas and Peucker).
    """
    if len(frequencies) <= THINNED_ABOVE:
        return np.arange(len(frequencies))
    x = np.log(frequencies)
    logs = _logarithms(response)
    even = sweep(frequencies[0], frequencies[-1], THINNED_PER_DECADE, np.zeros(0))
    kept = np.union1d(np.searchsorted(frequencies, even[:-1]), [len(x) - 1])
    while len(kept) < THINNED_ABOVE:
        lines = np.transpose([np.interp(x, x[kept], column) for column in logs[kept].T])
        errors = abs(logs - lines).max(axis=1)
        worst = np.maximum.reduceat(errors, kept[:-1])
        gaps = np.searchsorted(kept[:-1], np.arange(len(x)), side="right") - 1
        farthest = np.flatnonzero((errors == worst[gaps]) & (errors > THINNED_ERROR))
        if not len(farthest):
            break
        kept = np.union1d(kept, farthest)
    return kept


def without_noise(response: Array) -> Array | None:
    """A long response with its noise averaged out; None if it is short, or has none."""
    if len(response) <= THINNED_ABOVE:
        return None
    logs = _logarithms(response)
    if np.median(abs(np.diff(logs, 3, axis=0)), axis=0).max() <= NOISY:
        return None
    width = max(SMOOTHING * len(response), 1)
    return np.exp(scipy.ndimage.gaussian_filter1d(logs, width, axis=0, mode="nearest")).reshape(
        response.shape
    )


def _logarithms(response: Array) -> Array:
    """A column for each entry, with a phase that does not wrap."""
    entries = response.reshape(len(response), -1)
    return np.log(abs(entries) + 1e-300) + 1j * np.unwrap(np.angle(entries), axis=0)
