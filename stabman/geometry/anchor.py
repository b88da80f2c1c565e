"""A first stabilizing gain, for `random_point`. `stabilize` searches harder, with the layers above."""

from collections.abc import Iterator

import numpy as np
import scipy.optimize

from ..checks import Array
from ..errors import StabilizationError
from ..linalg.riccati import regulator
from ..linalg.spectrum import growth_and_gradient
from ..systems.dynamic import with_feedthrough
from ..systems.loop import Loop
from ..systems.realization import Realization
from .gram import gram_solver
from .gramian import Gramian
from .structure import Structure, space_of

RESTARTS = 20


def nearest_gain(plant: Realization, structure: Structure, state_gain: Array, covariance: Array) -> Array:
    """The structured gain whose input is closest, in mean square, to that of a state feedback."""
    Y = Gramian.of(Loop(plant.state_feedback(), state_gain), covariance).Y
    space, W = space_of(structure), plant.C @ Y @ plant.C.T
    target = state_gain @ Y @ plant.C.T - structure.offset @ W
    K = structure.offset + space.matrix(gram_solver(space, W, exact=False)(space.coordinates(target)))
    direct = with_feedthrough(K, plant.D) if plant.has_feedthrough else K
    return K if direct is None else structure.offset + space.project(direct)


def find_anchor(plant: Realization, structure: Structure) -> Array:
    """A stabilizing gain on the structure. The search is deterministic."""
    for K in _candidates(plant, structure):
        if Loop(plant, K).stable:
            return K
    raise StabilizationError(
        "random_point found no stabilizing gain to start from; stabilize(plant, structure=...) searches "
        "harder, and its gain can be given to an optimizer as initial_point"
    )


def _candidates(plant: Realization, structure: Structure) -> Iterator[Array]:
    yield structure.offset.copy()
    (n, m), space = plant.B.shape, space_of(structure)
    start = np.zeros(space.dimension)
    if (best := regulator(plant.A, plant.B, np.eye(n), np.eye(m), None, plant.domain)) is not None:
        yield (K := nearest_gain(plant, structure, best.gain, np.eye(n)))
        start = space.coordinates(K)

    def growth(x: Array) -> tuple[float, Array]:
        loop = Loop(plant, structure.offset + space.matrix(x))
        if not loop.defined:
            return 1e100, np.zeros_like(x)
        value, gradient = growth_and_gradient(loop.F, loop.B, loop.C, plant.domain)
        return value, space.coordinates(gradient)

    def stop_when_stable(intermediate_result: scipy.optimize.OptimizeResult) -> None:
        if intermediate_result.fun < -1e-3:
            raise StopIteration

    random = np.random.default_rng(0)
    for attempt in range(RESTARTS if space.dimension else 0):
        x = start + attempt * random.standard_normal(space.dimension) / 4
        found = scipy.optimize.minimize(growth, x, jac=True, method="L-BFGS-B", callback=stop_when_stable)
        yield structure.offset + space.matrix(found.x)
