"""Structured gains near a state feedback, which often stabilize without a search."""

from collections.abc import Iterator

import numpy as np

from ..checks import Array
from ..linalg.equations.riccati import regulator
from ..systems.dynamic import with_feedthrough
from ..systems.loop import Loop
from ..systems.realization import Realization
from .gram import gram_solver
from .gramian import Gramian
from .structure import Structure, space_of


def nearest_gain(plant: Realization, structure: Structure, state_gain: Array, covariance: Array) -> Array:
    """The structured gain whose input is closest, in mean square, to the input of a state feedback."""
    Y = Gramian.of(Loop(plant.state_feedback(), state_gain), covariance).Y
    space = space_of(structure)
    W = plant.C @ Y @ plant.C.T
    target = state_gain @ Y @ plant.C.T - structure.offset @ W
    K = structure.offset + space.matrix(gram_solver(space, W, exact=False)(space.coordinates(target)))
    direct = with_feedthrough(K, plant.D) if plant.has_feedthrough else K
    return K if direct is None else structure.offset + space.project(direct)


def plain_guesses(plant: Realization, structure: Structure) -> Iterator[Array]:
    """Yield the gain nearest to zero, and then the structured gain nearest to a Riccati gain."""
    yield structure.offset.copy()
    n, m = plant.B.shape
    riccati = regulator(plant.A, plant.B, np.eye(n), np.eye(m), None, plant.domain)
    if riccati is not None:
        yield nearest_gain(plant, structure, riccati.gain, np.eye(n))
