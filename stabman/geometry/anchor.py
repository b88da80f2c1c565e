"""A first stabilizing gain, for `random_point`."""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

import numpy as np

from ..checks import Array
from ..errors import StabilizationError
from ..linalg.equations.riccati import regulator
from ..systems.dynamic import with_feedthrough
from ..systems.loop import Loop
from ..systems.realization import Realization
from .gram import gram_solver
from .gramian import Gramian
from .structure import Structure, space_of

#: A function that returns a gain of the structure which stabilizes the plants, or raises.
Stabilize: TypeAlias = Callable[[Sequence[Realization], Structure], Array]
#: The search for a stabilizing gain lies above this layer, and so registers itself here.
_stabilizers: list[Stabilize] = []


def register_stabilizer(stabilize: Stabilize) -> Stabilize:
    """Let `find_anchor` use this function where the plain guesses fail."""
    _stabilizers.append(stabilize)
    return stabilize


def nearest_gain(plant: Realization, structure: Structure, state_gain: Array, covariance: Array) -> Array:
    """The structured gain whose input is closest, in mean square, to that of a state feedback."""
    Y = Gramian.of(Loop(plant.state_feedback(), state_gain), covariance).Y
    space = space_of(structure)
    W = plant.C @ Y @ plant.C.T
    target = state_gain @ Y @ plant.C.T - structure.offset @ W
    K = structure.offset + space.matrix(gram_solver(space, W, exact=False)(space.coordinates(target)))
    direct = with_feedthrough(K, plant.D) if plant.has_feedthrough else K
    return K if direct is None else structure.offset + space.project(direct)


def find_anchor(plants: Sequence[Realization], structure: Structure) -> Array:
    """A gain on the structure that stabilizes all the plants. The search is deterministic."""
    for K in _plain_guesses(plants[0], structure):
        if all(Loop(plant, K).stable for plant in plants):
            return K
    try:
        return _stabilizers[-1](plants, structure)
    except StabilizationError as error:
        raise StabilizationError(f"random_point found no stabilizing gain to start from: {error}") from None


def _plain_guesses(plant: Realization, structure: Structure) -> Iterator[Array]:
    """No feedback, and then the structure's nearest to a Riccati gain."""
    yield structure.offset.copy()
    n, m = plant.B.shape
    riccati = regulator(plant.A, plant.B, np.eye(n), np.eye(m), None, plant.domain)
    if riccati is not None:
        yield nearest_gain(plant, structure, riccati.gain, np.eye(n))
