"""Gains that are a smooth function of some parameters, and the set of those parameters."""

from abc import ABC, abstractmethod

from ..caching import RecentCache, lazy
from ..checks import Array
from .structure import Structure, space_of


class Chart(ABC):
    """A smooth map from a row of parameters into a mask of gains."""

    #: The entries of the gain that the parameters move, and the values of the others.
    structure: Structure
    #: For each parameter, the minimum curvature in a model of a cost's Hessian, as a fraction of the cost.
    stiffness: Array

    @abstractmethod
    def gain(self, x: Array) -> Array:
        """The gain of these parameters."""

    @abstractmethod
    def jacobian(self, x: Array) -> Array:
        """The derivatives of the gain's free entries, with a column for each parameter."""

    @lazy
    def _places(self) -> "RecentCache[Place]":
        return RecentCache(4)

    def at(self, x: Array) -> "Place":
        """The map at these parameters."""
        return self._places.get(x.tobytes(), lambda: Place(self, x.copy()))


class Place:
    """A chart at one point, with its derivative."""

    def __init__(self, chart: Chart, x: Array) -> None:
        self.chart = chart
        self.x = x
        self.K = chart.gain(x)
        self.space = space_of(chart.structure)

    @lazy
    def jacobian(self) -> Array:
        """The derivatives of the gain's free entries at this point, with a column for each parameter."""
        return self.chart.jacobian(self.x)

    def push(self, V: Array) -> Array:
        """The change of the gain under a change of the parameters."""
        return self.space.matrix(self.jacobian.dot(V[0]))

    def pull(self, gradients: Array) -> Array:
        """A stack of gradients in the gain, as gradients in the parameters."""
        return self.space.stacked(gradients).dot(self.jacobian)[:, None]
