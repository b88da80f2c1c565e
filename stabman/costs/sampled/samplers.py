"""Distributions of frequencies. Any frozen `scipy.stats` distribution serves as well."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from ...checks import Array, Seed, as_generator, as_positive
from ...errors import InputError


def as_frequency_range(low: float, high: float, *, zero: bool = False) -> tuple[float, float]:
    """Two positive frequencies in rising order. With `zero`, the lower one may be 0."""
    lowest = as_positive("low", low, zero=zero)
    highest = as_positive("high", high)
    if not lowest < highest:
        raise InputError(
            f"low must be below high, and they are {low} and {high}; give the lower frequency first"
        )
    return lowest, highest


class Uniform:
    """A uniform distribution of frequencies.

    Parameters
    ----------
    low, high : float
        The range of frequencies.

    See Also
    --------
    LogUniform, sampled_h2_problem

    Examples
    --------
    >>> stabman.Uniform(0, 4).pdf(np.array([1.0, 5.0]))
    array([0.25, 0.  ])
    """

    def __init__(self, low: float, high: float) -> None:
        self.low, self.high = as_frequency_range(low, high, zero=True)

    def rvs(self, size: int = 1, random_state: Seed = None) -> Array:
        """Draw frequencies."""
        return as_generator(random_state).uniform(self.low, self.high, size)

    def pdf(self, frequencies: ArrayLike) -> Array:
        """The density."""
        return self._covers(frequencies) / (self.high - self.low)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.low:g}, {self.high:g})"

    def _covers(self, frequencies: ArrayLike) -> Array:
        return np.logical_and(np.greater_equal(frequencies, self.low), np.less_equal(frequencies, self.high))


class LogUniform(Uniform):
    """A distribution of frequencies that is uniform in their logarithm.

    Parameters
    ----------
    low, high : float
        The range of frequencies, both positive.

    See Also
    --------
    Uniform, sampled_h2_problem

    Examples
    --------
    >>> stabman.LogUniform(1, np.e).pdf(np.array([1.0, 2.0])).round(3)
    array([1. , 0.5])
    """

    def __init__(self, low: float, high: float) -> None:
        super().__init__(as_positive("low", low), high)

    def rvs(self, size: int = 1, random_state: Seed = None) -> Array:
        """Draw frequencies."""
        return (self.low * (self.high / self.low) ** as_generator(random_state).uniform(size=size)).clip(
            max=self.high
        )

    def pdf(self, frequencies: ArrayLike) -> Array:
        """The density."""
        return self._covers(frequencies) / (
            np.maximum(frequencies, self.low) * math.log(self.high / self.low)
        )
