"""The H2 and H-infinity norms of a dense system."""

import math

from ...checks import Array
from ...linalg.dense import inner, largest_singular_value, norm
from ...linalg.domain import Domain
from ...linalg.lyapunov import Lyapunov
from ..realization import state_scale
from ..response import Peak, Response
from .peak import checked_peak


def dense_h2_norm(A: Array, B: Array, C: Array, D: Array, domain: Domain) -> float:
    """The H2 norm; inf for an unstable system, and for feedthrough in continuous time."""
    if D.any() and not domain.discrete:
        return math.inf
    if not len(A):
        return norm(D)
    scale = state_scale(A, B, C)
    B, C, lyapunov = B / scale[:, None], C * scale, Lyapunov(A * scale / scale[:, None], domain)
    if not lyapunov.stable:
        return math.inf
    return math.sqrt(max(inner(C @ lyapunov.solve(B @ B.T), C), 0.0) + inner(D, D))


def dense_peak(A: Array, B: Array, C: Array, D: Array, domain: Domain) -> Peak:
    """The confirmed peak, with its frequency per sample in discrete time."""
    if not len(A):
        return Peak(largest_singular_value(D), 0.0)
    response = Response(A, B, C, D, domain)
    if not response.stable:
        return unstable_peak(response.poles, domain)
    if not (B.any() and C.any()):
        return Peak(largest_singular_value(D), 0.0)
    return checked_peak(response, confirm=True)[0]


def unstable_peak(poles: Array, domain: Domain) -> Peak:
    """inf, at the frequency of the least stable pole."""
    return Peak(math.inf, abs(float(domain.as_continuous(poles)[domain.growth(poles).argmax()].imag)))
