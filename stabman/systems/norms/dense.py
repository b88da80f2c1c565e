"""The H2 and H-infinity norms of a dense system."""

import math

import numpy as np

from ...checks import Array
from ...linalg.dense import inner, largest_singular_value, norm
from ...linalg.domain import Domain
from ...linalg.equations.lyapunov import Lyapunov
from ...linalg.equations.schur import gramian_factor
from ...linalg.frequency.level_set import to_continuous
from ..realization import state_scale
from ..response import Peak
from .transfer import Transfer

#: If a trace cancels to this fraction of its terms, it is taken from a factor of the Gramian. That loses half
#: as many digits, and cannot be negative.
CANCELLED = 1e-6


def dense_h2_norm(A: Array, B: Array, C: Array, D: Array, domain: Domain) -> float:
    """The H2 norm; inf for an unstable system, and for feedthrough in continuous time."""
    if D.any() and not domain.discrete:
        return math.inf
    if not len(A):
        return norm(D)
    scale = state_scale(A, B, C)
    A = A * scale / scale[:, None]
    B = B / scale[:, None]
    C = C * scale
    lyapunov = Lyapunov(A, domain)
    if not lyapunov.stable:
        return math.inf
    Y = lyapunov.solve(B @ B.T)
    square = inner(C @ Y, C)
    if not square >= CANCELLED * inner(abs(C) @ abs(Y), abs(C)):
        A, B = to_continuous(A, B, C, D)[:2] if domain.discrete else (A, B)  # the Gramian stays the same
        square = float(np.linalg.norm(C @ gramian_factor(A, B))) ** 2
    return math.sqrt(square + inner(D, D))


def dense_peak(A: Array, B: Array, C: Array, D: Array, domain: Domain) -> Peak:
    """The confirmed peak, with its frequency per sample in discrete time."""
    if not len(A):
        return Peak(largest_singular_value(D), 0.0)
    if not D.size:
        return dense_peak(A, np.zeros((len(A), 1)), np.zeros((1, len(A))), np.zeros((1, 1)), domain)
    transfer = Transfer(A, B, C, D, domain)
    if not transfer.stable:
        return unstable_peak(transfer.poles, domain)
    if not (np.count_nonzero(B) and np.count_nonzero(C)):
        return Peak(largest_singular_value(D), 0.0)
    frequencies, values, _ = transfer.local_peaks()
    return Peak(values.item(0), frequencies.item(0))


def unstable_peak(poles: Array, domain: Domain) -> Peak:
    """inf, at the frequency of the least stable pole."""
    return Peak(math.inf, abs(float(domain.as_continuous(poles)[domain.growth(poles).argmax()].imag)))
