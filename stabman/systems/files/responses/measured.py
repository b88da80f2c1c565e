"""A response as a file gives it."""

import math
from typing import NamedTuple

import numpy as np

from ....checks import Array

HERTZ = 2 * math.pi


class Measured(NamedTuple):
    """A stack of responses, their frequencies in rad/s, and the sample time.

    `columns` has the heading of each column that was taken, and what it was taken as.
    """

    response: Array
    frequencies: Array
    columns: dict[str, str]
    dt: float | bool = 0.0


def from_decibels(levels: Array) -> Array:
    """The magnitudes of levels in decibels."""
    return 10 ** (levels / 20)


def from_polar(magnitudes: Array, degrees: Array) -> Array:
    """The complex numbers with these magnitudes and phases in degrees."""
    return magnitudes * np.exp(1j * np.radians(degrees))
