"""The goals on a step response, on the exact loop."""

import math
from functools import partial
from typing import cast

import numpy as np

from ...caching import lazy
from ...checks import Array
from ...costs.evaluation import OUTSIDE, Evaluation
from ...costs.peak.loop_metric import Channels, channels_of
from ...costs.step.absolute import REPORT, SEARCH, AbsoluteIntegral
from ...costs.step.curve import RationalStepCurve, StepCurve
from ...costs.step.delayed import DelayedStepCurve
from ...costs.step.limits import StepLimitRatio, StepLimits
from ...systems.algebra import diagonal
from ...systems.loop import Loop
from ...systems.norms.transfer import Responder, Transfer
from ...systems.realization import Realization
from ..elements.delays import Lags
from ..elements.measured import Tabulated
from .channel import View
from .exact_loop import GeneralizedPlant
from .interconnection import Interconnection, routed
from .terms import StaticTerm, Term


class StepTerm(Term):
    """The largest fraction of a limit that a channel's step response uses. Perturbations count as zero."""

    def __init__(self, view: View, limits: StepLimits) -> None:
        super().__init__(view)
        self.limits = limits

    def evaluate(self, K: Array, thorough: bool) -> Evaluation:
        loop = Loop(self.view.unweighted, K)
        T = Transfer(loop.F, loop.B1, loop.C1, loop.D11, loop.domain)
        if not self.generalized.exact and not T.stable:
            return OUTSIDE
        found = StepLimitRatio(self._curve(loop, T.poles), self.limits, partial(channels_of, loop, T))
        return found if found.value < math.inf else OUTSIDE

    def curve(self, K: Array) -> StepCurve:
        """The responses under a gain that is stabilizing."""
        loop = Loop(self.view.unweighted, K)
        return self._curve(loop, loop.eigenvalues)

    def _curve(self, loop: Loop, poles: Array) -> StepCurve:
        also = self.limits.settling_time
        if self._without_delays is None:
            return RationalStepCurve(loop, poles, also)
        plant, delays = self._without_delays
        return DelayedStepCurve(loop, poles, Loop(plant, loop.K), delays, also)

    @lazy
    def _without_delays(self) -> tuple[Realization, Array] | None:
        """The route's plant with a further w and z in place of each delay, and the delays."""
        if not self.generalized.exact:
            return None
        route = self.view.channel.route
        whole = self.generalized.interconnection
        cut = Interconnection(whole.graph, whole.variables, route.opened, cut=True)
        # Where the loop is opened, what the route does not pass need not be stable.
        generalized = GeneralizedPlant(cut, [route], np.zeros(0), whole=not route.opened.any())
        if not generalized.exact:
            return None
        lags = cast(list[Lags], generalized.exact)
        delays = np.concatenate([part.seconds for part in lags])
        v, q = np.sum([(0, 0), *generalized.blocks], axis=0)
        reads, writes = zip(*(part.wiring for part in lags), strict=True)
        inputs = diagonal(route.inputs[generalized.inputs], np.zeros((v, 0)), *writes)
        outputs = diagonal(route.outputs[:, generalized.outputs], np.zeros((0, q)), *reads)
        direct = diagonal(route.direct, np.zeros((len(delays), len(delays))))
        return routed(generalized.plant, inputs, outputs, direct), delays


class AbsoluteTerm(StaticTerm):
    """The integral of the absolute step response, perhaps weighted by time. The channel is ``T(s)/s``."""

    def __init__(self, view: View, *, timed: bool) -> None:
        super().__init__(view)
        self._timed = timed
        self._is_measured = any(isinstance(part, Tabulated) for part in self.generalized.exact)
        self._dt = float(self.generalized.interconnection.graph.dt)

    def evaluate(self, K: Array, thorough: bool) -> Evaluation:
        view = self.view
        closed = self.generalized.closed(K, thorough=False)
        closed.stable(thorough=thorough)  # the scan then has the same grid, whoever asks first
        grid, responses = closed.scan
        scan = grid, self._summed(view.weighted(responses, grid), grid)
        if not np.isfinite(scan[1]).all():
            return OUTSIDE

        def summed(response: Responder) -> Responder:
            return lambda frequencies: self._summed(response(frequencies), frequencies)

        def channels() -> Channels:
            own = view.channels(closed)
            return own._replace(T12=summed(own.T12))

        G = summed(partial(view.response, closed))
        accuracy = (REPORT if thorough else SEARCH)._replace(noisy=self._is_measured)
        found = AbsoluteIntegral(G, scan, channels, self._dt, timed=self._timed, accuracy=accuracy)
        return found if found.value < math.inf else OUTSIDE

    def _summed(self, G: Array, frequencies: Array) -> Array:
        """Tustin's 1/s averages two samples of the response. This undoes that."""
        if not self._dt:
            return G
        return G * (1 + 1j * np.tan(frequencies / 2))[:, None, None]
