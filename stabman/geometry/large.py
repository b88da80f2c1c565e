"""The stabilizing gains of a large sparse plant, with the Euclidean metric."""

from typing import Any

from ..caching import lazy
from ..checks import Array
from ..systems.dynamic import augment
from ..systems.large import LargeLoop, reduced_plant
from ..systems.loop import not_stabilizing_error
from ..systems.plant import Plant
from ..systems.realization import Realization
from ..systems.surrogate import Surrogate
from .flat import Gains
from .structure import Structure


class LargeGains(Gains):
    """The structure's shape tells the controller's order. Stability is judged on the plant's surrogate."""

    def __init__(self, plant: Plant, structure: Structure) -> None:
        super().__init__(structure, "Stabilizing gains")
        self.plant = plant

    @lazy
    def model(self) -> Surrogate:
        """The surrogate, which all gains share and refine."""
        return Surrogate(self.plant._sampled())

    def loop(self, K: Array) -> LargeLoop:
        """The plant, closed by K."""
        return LargeLoop(self.plant, self.model, K)

    def _dense_plant(self) -> Realization:
        self.model.refine(self.model.open_distance, 1e-4)
        order = self.structure.shape[0] - self.plant.n_controls
        return augment(reduced_plant(self.plant, self.model, 1e-7), order)._realization

    def _admits(self, K: Array) -> bool:
        return self.loop(K).stable

    def _checked(self, point: Any, name: str = "the gain") -> Array:
        if not (loop := self.loop(K := self._array(point, name))).stable:
            loop.loop.require_stable(name)
            raise not_stabilizing_error(name, loop.loop.eigenvalues, loop.domain)
        return K
