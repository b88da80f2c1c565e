"""The H2 and H-infinity norms of a system."""

from typing import Any

from .dense_norms import dense_h2_norm, dense_peak
from .frequency import large_system
from .matrices import is_large
from .statespace import as_state_space


def h2_norm(system: Any) -> float:
    """The H2 norm of a `StateSpace`, or of a python-control or scipy.signal system.

    It is inf if the system has an unstable pole or, in continuous time, direct feedthrough.
    """
    system = as_state_space(system)
    if is_large(system.A):
        return large_system(system).h2_norm()
    A, B, C, D = system._standard("h2_norm")
    return dense_h2_norm(A, B, C, D, system._domain)


def hinf_norm(system: Any) -> float:
    """The H-infinity norm: the value of `hinf_peak`."""
    return hinf_peak(system)[0]


def hinf_peak(system: Any) -> tuple[float, float]:
    """The largest gain over all frequencies, and a frequency that has it.

    A level-set test confirms that no gain is higher by more than 1e-9. The frequency is in radians
    per time unit, so at most ``pi / dt`` in discrete time; in continuous time it may be inf. An
    unstable system has the value inf, at the frequency of its least stable pole.

    For a sparse system of more than 600 states the test runs on an interpolating reduced model, and
    the value is the full system's gain at that model's peak.
    """
    system = as_state_space(system)
    if is_large(system.A):
        value, frequency = large_system(system).peak()
    else:
        A, B, C, D = system._standard("hinf_peak")
        value, frequency = dense_peak(A, B, C, D, system._domain)
    return value, frequency / (system.dt or 1.0)
