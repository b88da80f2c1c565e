"""The poles and the frequency response of any `StateSpace`, dense or sparse."""

import numpy as np

from ..checks import Array
from ..linalg.domain import domain_of
from ..linalg.spectrum import eigenvalues_of
from .matrices import is_large
from .reduction.sparse_loop import SparseSystem
from .reduction.surrogate import Surrogate
from .response import response_at_points
from .sampled import Sampled
from .statespace import StateSpace, standard_form


def sparse_system(system: StateSpace) -> SparseSystem:
    """A large sparse system, with a new surrogate."""
    return SparseSystem(Surrogate(_sampled(system)))


def poles_of(system: StateSpace) -> Array:
    """The finite poles; of a large sparse system, the least stable ones."""
    if is_large(system.A):
        poles = sparse_system(system).poles
        return np.union1d(poles, poles.conj())
    return eigenvalues_of(standard_form(system, "the poles")[0])


def response_at(system: StateSpace, frequencies: Array) -> Array:
    """The transfer matrix at each frequency (per sample, in discrete time), stacked."""
    if is_large(system.A):
        return np.array(list(map(_sampled(system).at, frequencies)))
    points = domain_of(system.dt).boundary(frequencies)
    return response_at_points(standard_form(system, "the response"), points)


def _sampled(system: StateSpace) -> Sampled:
    return Sampled(system.A, system.E, system.B, system.C, system.D, domain_of(system.dt))
