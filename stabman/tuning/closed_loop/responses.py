"""The exact responses of a route under a gain, as a user asks for them. Perturbations count as zero."""

import math

import numpy as np

from ...checks import Array
from ...costs.step.curve import StepCurve
from ...costs.step.limits import StepLimits
from ...errors import InputError, NotStabilizingError
from ..diagram.signal_graph import Route
from ..elements.measured import Tabulated
from .channel import Channel, Nominal
from .exact_loop import GeneralizedPlant
from .interconnection import Interconnection
from .step_terms import StepTerm

#: The default times span this multiple of the time that the response takes to settle.
AFTER_SETTLING = 1.5
#: A response has settled once it stays within this fraction of its final value.
SETTLED = 2e-3
#: The minimum number of default times.
MIN_TIMES = 1000
#: The maximum number of default times.
MAX_TIMES = 20_000


def frequency_response_of(
    interconnection: Interconnection, K: Array, route: Route, frequencies: Array
) -> Array:
    """The exact frequency response of a route under a gain, at frequencies in rad/s."""
    generalized = GeneralizedPlant(interconnection, [route], np.zeros(0), whole=False)
    period = interconnection.graph.dt or 1.0
    return Nominal(generalized, Channel(route)).response(generalized.closed(K), frequencies * period)


def step_response_of(
    interconnection: Interconnection, K: Array, route: Route, times: Array | None
) -> tuple[Array, Array]:
    """The times and the response. In discrete time it is held between the samples."""
    generalized = GeneralizedPlant(interconnection, [route], np.zeros(0), whole=True)
    for port in generalized.approximated:
        if isinstance(port.stage.exact, Tabulated):
            raise InputError(
                f"the FrequencyResponse at {port.signal!r} has no model in time; use frequency_response"
            )
    if not generalized.closed(K).stable():
        raise NotStabilizingError(
            "the loop is unstable, so its step response has no bound; tune it until it is stable"
        )

    curve = StepTerm(Nominal(generalized, Channel(route)), StepLimits(None, None, None)).curve(K)
    period = float(interconnection.graph.dt) or 1.0
    if times is None:
        times = period * _default_times(curve)
    # A time that rounding has put just before a sample or a jump belongs after it.
    own_times = times.clip(0) / period * (1 + 1e-12)
    response = curve.sampled(own_times.clip(max=curve.times[-1]))
    response[times < 0] = 0
    return times, response


def _default_times(curve: StepCurve) -> Array:
    errors = abs(curve.values - curve.final)
    unsettled = (errors > SETTLED * errors.max(axis=(0, 1))).any(axis=(1, 2))
    end = AFTER_SETTLING * curve.times[unsettled].max(initial=0) or curve.times[-1]
    if curve.discrete:
        return np.arange(0.0, end + 2, math.ceil((end + 2) / MAX_TIMES))
    # A long ringing needs more times than a short response does.
    count = np.clip(4 * np.count_nonzero(curve.times <= end), MIN_TIMES, MAX_TIMES)
    return np.linspace(0, end, count + 1)
