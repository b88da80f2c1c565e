"""A derivative without a filter.

Such a controller C has no states. But the loop ``C G`` is also ``C/(T s + 1)``, which is a filtered PID,
times ``(T s + 1) G``, which is proper if G has no feedthrough. That holds exactly, for any T.
"""

from functools import partial

import numpy as np

from ...checks import Array
from ...errors import InputError
from ...systems.statespace import StateSpace
from ..elements.delays import Delayed, delayed
from ..elements.measured import FrequencyResponse
from ..elements.parts import Part, matrices_of
from ..elements.uncertain import Uncertain


def with_lead(part: Part, T: float) -> Part:
    """The plant times ``T s + 1``."""
    if isinstance(part, Uncertain):
        return Uncertain(partial(_lead_at, part, T), **part.ranges)
    if isinstance(part, Delayed):
        return delayed(with_lead(part.system, T), part.seconds)
    if isinstance(part, FrequencyResponse) and not part.dt:
        facts = {"unstable_poles": part.unstable_poles, "integrators": part.integrators}
        if part.function is not None:
            return FrequencyResponse(partial(_lead_formula, part, T), part.frequencies, **facts)
        lead = T * 1j * part.frequencies + 1
        return FrequencyResponse((part.response.T * lead).T, part.frequencies, **facts)
    if isinstance(part, StateSpace) and not part.dt and not part.D.any():
        A, B, C, _ = matrices_of(part)
        return StateSpace(A, B, C + T * C @ A, T * C @ B)
    raise InputError(
        "Tf=0 needs a continuous plant without feedthrough, as the loop is otherwise not proper; give a "
        "positive Tf, or leave it out"
    )


def _lead_at(part: Uncertain, T: float, /, **values: float) -> Part:
    return with_lead(part.at(values), T)


def _lead_formula(part: FrequencyResponse, T: float, s: Array) -> Array:
    assert part.function is not None
    if np.ndim(s) and part.shape != (1, 1):
        raise TypeError("a matrix is taken one point at a time")
    return (T * s + 1) * np.asarray(part.function(s))


def unfiltered(kp: Array, ki: Array, kd: Array, T: float) -> tuple[Array, Array, Array]:
    """The gains of the unfiltered C, given the gains of the filtered PID that equals ``C/(T s + 1)``."""
    return kp + T * ki, ki, kd + T * kp


def filtered(kp: Array, ki: Array, kd: Array, T: float) -> tuple[Array, Array, Array]:
    """The inverse of `unfiltered`."""
    return kp - T * ki, ki, kd - T * (kp - T * ki)
