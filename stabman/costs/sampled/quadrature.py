"""The H2 norm as a weighted sum over frequencies, which are drawn at random or laid out on a grid."""

import math
from collections.abc import Callable

import numpy as np

from ...caching import lazy
from ...checks import Array
from ...linalg.domain import Domain
from ...systems.norms.transfer import Responder
from ..peak.loop_metric import Channels, LoopEvaluation

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)


def half_square(weights: Array, T: Array) -> float:
    """Half the weighted sum of ``|T|^2``."""
    return float(weights @ (abs(T) ** 2).sum(axis=(1, 2))) / 2


def half_square_gradient(weights: Array, T: Array, T12: Array, T21: Array) -> Array:
    """The gradient of `half_square` in the gain, whose change V changes T by ``-T12 V T21``."""
    return -np.einsum("k,kij->ji", weights, T21 @ T.conj().mT @ T12).real


class SampledNorm(LoopEvaluation):
    """The H2 norm, by Gauss's rule between the frequencies of a grid that resolves the response.

    Below the grid the response counts as flat, and in continuous time it falls like 1/s above it.
    """

    def __init__(self, T: Responder, grid: Array, domain: Domain, channels: Callable[[], Channels]) -> None:
        halves = np.diff(grid)[:, None] / 2
        self._frequencies = np.append(grid[:-1, None] + halves * (1 + _NODES), grid[[0, -1]])
        # The response is level below the grid, and in continuous time falls as 1/w above it.
        tails = [grid[0], 0.0 if domain.discrete else grid[-1]]
        self._weights = np.append(halves * _WEIGHTS, tails) / math.pi
        self._T = T(self._frequencies)
        self._find_channels = channels
        self.value = math.sqrt(2 * half_square(self._weights, self._T))

    @lazy
    def gradient(self) -> Array:
        sides = (side(self._frequencies) for side in (self._channels.T12, self._channels.T21))
        return half_square_gradient(self._weights, self._T, *sides) / (self.value or 1.0)
