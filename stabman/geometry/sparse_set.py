"""The stabilizing gains of a large sparse plant, with the Euclidean metric."""

import numpy as np

from ..caching import lazy
from ..checks import Array, MatrixLike
from ..systems.dynamic import augment
from ..systems.forms import realization_of, sampled_of
from ..systems.loop import not_stabilizing_error
from ..systems.matrices import is_large
from ..systems.plant import Plant
from ..systems.realization import Realization
from ..systems.reduction.sparse_loop import SparseLoop, reduced_plant
from ..systems.reduction.surrogate import Surrogate
from .design_problem import DesignProblem
from .sets import GainSet
from .structure import Structure


class SparseStableSet(GainSet):
    """The stabilizing gains of a large sparse plant, as judged on its reduced model.

    The structure's shape tells the controller's order.
    """

    def __init__(self, plant: Plant, structure: Structure) -> None:
        super().__init__(structure)
        self.plant = plant
        self.order = structure.shape[0] - plant.n_controls

    @lazy
    def model(self) -> Surrogate:
        """The surrogate, which all gains share and refine."""
        return Surrogate(sampled_of(self.plant))

    def loop(self, K: Array) -> SparseLoop:
        """The plant, closed by K."""
        return SparseLoop(self.plant, self.model, K)

    def dense_plant(self) -> Realization:
        self.model.refine(self.model.open_distance, 1e-4)
        return realization_of(augment(reduced_plant(self.plant, self.model, 1e-7), self.order))

    def random_gain(self, random: np.random.Generator) -> Array:
        return self.anchor.copy()

    def admits(self, K: Array) -> bool:
        return self.loop(K).stable

    def checked(self, point: MatrixLike, name: str = "the gain") -> Array:
        K = self.array(point, name)
        loop = self.loop(K)
        if not loop.stable:
            loop.loop.require_stable(name)
            raise not_stabilizing_error(name, loop.loop.eigenvalues, loop.domain)
        return K


def any_size_set(design_problem: DesignProblem) -> GainSet:
    """The stabilizing gains of a design problem's one plant, in the Euclidean metric."""
    (plant,) = design_problem.given
    if is_large(plant.A):
        return SparseStableSet(plant, design_problem.structure)
    return design_problem.stable_sets(None, "euclidean")[0]
