"""The H2 and H-infinity norms of a system."""

import math
from typing import Any

from ..checks import Array
from ..linalg.dense import inner, largest_singular_value, norm
from ..linalg.domain import Domain
from ..linalg.lyapunov import Lyapunov
from .peak import checked_peak
from .realization import state_scale
from .response import Peak, Response
from .statespace import as_state_space


def h2_norm(system: Any) -> float:
    """The H2 norm of a `StateSpace`, or of a python-control or scipy.signal system.

    It is inf if the system has an unstable pole or, in continuous time, direct feedthrough.
    """
    system = as_state_space(system)
    return dense_h2_norm(*system._standard("h2_norm"), system._domain)


def hinf_norm(system: Any) -> float:
    """The H-infinity norm: the value of `hinf_peak`."""
    return hinf_peak(system)[0]


def hinf_peak(system: Any) -> tuple[float, float]:
    """The largest gain over all frequencies, and a frequency that has it.

    A level-set test confirms that no gain is higher by more than 1e-9. The frequency is in radians
    per time unit, so at most ``pi / dt`` in discrete time; in continuous time it may be inf. An
    unstable system has the value inf, at the frequency of its least stable pole.
    """
    system = as_state_space(system)
    value, frequency = dense_peak(*system._standard("hinf_peak"), system._domain)
    return value, frequency / (system.dt or 1.0)


def dense_h2_norm(A: Array, B: Array, C: Array, D: Array, domain: Domain) -> float:
    """`h2_norm` on arrays."""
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
    """`hinf_peak` on arrays, with the frequency per sample in discrete time."""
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
