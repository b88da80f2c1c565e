"""The H2 and H-infinity norms of a system."""

from __future__ import annotations

from ...linalg.domain import domain_of
from ..frequency import sparse_system
from ..matrices import MAX_DENSIFIED_STATES, MAX_PORTS, is_large
from ..statespace import SystemLike, as_state_space, plain_matrices, standard_form
from .dense import dense_h2_norm, dense_peak
from .probed import probed_h2_norm


def h2_norm(system: SystemLike) -> float:
    r"""Compute a system's H2 norm: the root mean square of its output under unit white noise.

    .. math:: \|G\|_2^2 = \operatorname{trace}(C Y C^T), \qquad A Y + Y A^T + B B^T = 0

    It is inf if the system has an unstable pole or, in continuous time, direct feedthrough.
    For a large sparse system with many inputs or outputs, it is an estimate from 256 random probes.

    Parameters
    ----------
    system : StateSpace, or a python-control or scipy.signal system
        The system, in continuous or discrete time.

    Returns
    -------
    float
        The norm, or inf.

    Raises
    ------
    InputError
        If the argument is no system.

    See Also
    --------
    hinf_norm, design_h2

    Examples
    --------
    >>> round(stabman.h2_norm(stabman.StateSpace(-2, 1, 2)), 9)
    1.0
    """
    system = as_state_space(system)
    if is_large(system.A) and max(system.D.shape) > MAX_PORTS and system.A.shape[0] > MAX_DENSIFIED_STATES:
        return probed_h2_norm(system)
    if is_large(system.A):
        return sparse_system(system).h2_norm()
    A, B, C, D = standard_form(system, "h2_norm")
    return dense_h2_norm(A, B, C, D, domain_of(system.dt))


def hinf_norm(system: SystemLike) -> float:
    r"""Compute a system's H-infinity norm: its largest gain over all frequencies.

    .. math:: \|G\|_\infty = \sup_\omega \bar\sigma\big(G(i \omega)\big)

    Parameters
    ----------
    system : StateSpace, or a python-control or scipy.signal system
        The system, in continuous or discrete time.

    Returns
    -------
    float
        The norm; inf for an unstable system.

    Raises
    ------
    InputError
        If the argument is no system.

    See Also
    --------
    hinf_peak : The norm with its frequency, and how it is found.
    h2_norm

    Examples
    --------
    >>> round(stabman.hinf_norm(stabman.StateSpace(-2, 1, 1)), 9)
    0.5
    """
    return hinf_peak(system)[0]


def hinf_peak(system: SystemLike) -> tuple[float, float]:
    """Compute a system's largest gain over all frequencies, and a frequency that has it.

    A level-set test confirms that no gain is higher by more than 1e-9. The frequency is in radians
    per time unit, so at most ``pi / dt`` in discrete time; in continuous time it may be inf. An
    unstable system has the value inf, at the frequency of its least stable pole.

    For a sparse system of more than 600 states the test runs on an interpolating reduced model, and
    the value is the full system's gain at that model's peak.

    Parameters
    ----------
    system : StateSpace, or a python-control or scipy.signal system
        The system, in continuous or discrete time.

    Returns
    -------
    value : float
        The H-infinity norm.
    frequency : float
        The frequency of the peak.

    Raises
    ------
    InputError
        If the argument is no system.

    See Also
    --------
    hinf_norm

    Examples
    --------
    >>> resonance = stabman.StateSpace([[0, 1], [-4, -0.1]], [0, 1], [0, 1])
    >>> np.round(stabman.hinf_peak(resonance), 6)
    array([10.,  2.])
    """
    dt = getattr(system, "dt", 0) or 0
    if (matrices := plain_matrices(system)) is not None:
        value, frequency = dense_peak(*matrices, domain_of(dt))
    else:
        system = as_state_space(system)
        if is_large(system.A):
            value, frequency = sparse_system(system).peak()
        else:
            value, frequency = dense_peak(*standard_form(system, "hinf_peak"), domain_of(dt))
    return value, frequency / (dt or 1.0)
