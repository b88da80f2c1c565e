"""The poles and the frequency response of any `StateSpace`, dense or sparse."""

import numpy as np

from ..checks import Array
from ..linalg.spectrum import eigenvalues_of
from .response import resolvent_solve
from .statespace import StateSpace


def poles_of(system: StateSpace) -> Array:
    """The finite poles; of a large sparse system, the least stable ones."""
    return eigenvalues_of(system._standard("the poles")[0])


def response_at(system: StateSpace, frequencies: Array) -> Array:
    """The transfer matrix at each frequency (per sample, in discrete time), stacked."""
    points = system._domain.boundary(frequencies)
    A, B, C, D = system._standard("the response")
    return np.array([C @ resolvent_solve(A, B, s) + D if len(A) else D for s in points])
