"""The poles and the frequency response of any `StateSpace`, dense or sparse."""

import numpy as np

from ..checks import Array
from ..linalg.spectrum import eigenvalues_of
from .large import LargeSystem
from .matrices import is_large
from .response import resolvent_solve
from .sampled import Sampled
from .statespace import StateSpace
from .surrogate import Surrogate


def large_system(system: StateSpace) -> LargeSystem:
    """A large sparse system, with a new surrogate."""
    return LargeSystem(Surrogate(_sampled(system)))


def poles_of(system: StateSpace) -> Array:
    """The finite poles; of a large sparse system, the least stable ones."""
    if is_large(system.A):
        poles = large_system(system).poles
        return np.union1d(poles, poles.conj())
    return eigenvalues_of(system._standard("the poles")[0])


def response_at(system: StateSpace, frequencies: Array) -> Array:
    """The transfer matrix at each frequency (per sample, in discrete time), stacked."""
    if is_large(system.A):
        return np.array(list(map(_sampled(system).at, frequencies)))
    points = system._domain.boundary(frequencies)
    A, B, C, D = system._standard("the response")
    return np.array([C @ resolvent_solve(A, B, s) + D if len(A) else D for s in points])


def _sampled(system: StateSpace) -> Sampled:
    return Sampled(system.A, system.E, system.B, system.C, system.D, system._domain)
