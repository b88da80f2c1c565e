"""An interconnection's closed loop: its exact frequency response, and whether it is stable."""

import math
from collections.abc import Sequence
from typing import cast

import numpy as np

from ...caching import RecentCache, lazy
from ...checks import Array
from ...linalg.domain import ROUNDING_MARGIN
from ...systems.algebra import closed_with, side_by_side, static
from ...systems.grids import pole_frequencies, sorted_once, sweep
from ...systems.loop import Loop
from ...systems.norms.transfer import Responder, Transfer
from ...systems.nyquist import Samples, refined, samples_of, surplus
from ..diagram.signal_graph import Route
from ..elements.parts import Exact
from .interconnection import Interconnection, wires_of

#: A grid reaches this many decades beyond the loop's poles, with this many frequencies in each inside them.
BEYOND = 3
PER_DECADE = 8
#: The most frequencies of a Nyquist count: for a trial whose approximate loop is unstable, and otherwise.
BUDGETS = 600, 200_000


class GeneralizedPlant:
    """The plant for some routes with the same openings.

    Its w and z are their wires, then the ports of the perturbations, then those of the approximated stages.
    """

    def __init__(
        self, interconnection: Interconnection, routes: Sequence[Route], marks: Array, *, whole: bool
    ) -> None:
        self.interconnection = interconnection
        self.inputs, self.outputs = wires_of(*routes)
        if whole:
            states = None
            ports = interconnection.ports
        else:
            states, ports = interconnection.between(self.inputs, self.outputs)
        self.perturbed, self.approximated = (
            [port for port in ports if port.stage.perturbed is kind] for kind in (True, False)
        )
        ordered = [*self.perturbed, *self.approximated]
        w = np.r_[self.inputs, *(port.defines for port in ordered)]
        z = np.r_[self.outputs, *(port.reads for port in ordered)]
        self.plant = interconnection.plant(w.astype(int), z.astype(int), states)
        self.blocks = [port.stage.system[3].shape for port in self.perturbed]
        self.exact = [cast(Exact, port.stage.exact) for port in self.approximated]
        self.approximant = side_by_side(
            static(np.zeros((0, 0))), *(port.stage.system for port in self.approximated)
        )
        self.lag = sum(part.lag for part in self.exact)
        self._marks = marks
        self._recent = RecentCache[ClosedLoop](2)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_approximant"}

    @lazy
    def marks(self) -> Array:
        """The frequencies that every grid has: the goals', the elements', and the open loop's resonances."""
        poles = self.plant.domain.as_continuous(self.plant.poles)
        sharp = poles[poles.imag > 5 * abs(poles.real)] if self.exact else poles[:0]
        return np.concatenate(
            [self._marks, sharp.imag * (1 + 1e-6) + abs(sharp.real) / 4, *(part.marks for part in self.exact)]
        )

    @lazy
    def _approximant(self) -> Transfer:
        return Transfer(*self.approximant, self.plant.domain)

    @lazy
    def hidden(self) -> int:
        """How many more unstable poles the true stages have than their rational approximants."""
        return sum(part.unstable for part in self.exact) - int(
            (self.plant.domain.growth(self._approximant.poles) > 0).sum()
        )

    def stages(self, frequencies: Array) -> tuple[Array, Array]:
        """The responses of the approximated stages side by side: the true ones, and the approximants'."""
        H = self._approximant.matrices(frequencies)
        i = 0
        j = 0
        G = np.zeros_like(H)
        for values in (part(frequencies) for part in self.exact):
            G[:, i : (i := i + values.shape[1]), j : (j := j + values.shape[2])] = values
        return G, H

    def closed(self, K: Array) -> "ClosedLoop":
        """The loop under a gain."""
        return self._recent.get(K.tobytes(), lambda: ClosedLoop(self, K.copy()))


class ClosedLoop:
    """A generalized plant under a gain.

    The exact loop is the approximate one, closed once more by the errors of the approximants.
    """

    def __init__(self, generalized: GeneralizedPlant, K: Array) -> None:
        self.generalized = generalized
        self.loop = Loop(generalized.plant, K)
        self.domain = generalized.plant.domain
        self._verdict: tuple[int, Samples, bool] | None = None
        self._last: tuple[bytes, Array] | None = None

    @lazy
    def transfer(self) -> Transfer:
        """The approximate loop."""
        loop = self.loop
        transfer = Transfer(loop.F, loop.B1, loop.C1, loop.D11, self.domain)
        transfer.mind_slow_modes()
        return transfer

    def stable(self, *, thorough: bool = True) -> bool:
        """Whether the exact loop is stable. A trial is given up early where its approximation is not."""
        if not self.loop.defined or not self.generalized.exact:
            return self.loop.defined and self.transfer.stable
        budget = BUDGETS[thorough or self.transfer.stable]
        if self._verdict is None or self._verdict[0] < budget:
            samples, resolved = refined(self.samples, self._pole_grid, self.generalized.lag, budget)
            poles = self.transfer.poles
            more = surplus(samples) if resolved else None
            growths = self.domain.growth(poles)
            rounding = ROUNDING_MARGIN * max(abs(poles))
            clear = more is not None and (abs(growths) > rounding).all()
            self._verdict = (
                budget,
                samples,
                bool(clear and (growths > 0).sum() + self.generalized.hidden + more == 0),
            )
        return self._verdict[2]

    def samples(self, frequencies: Array) -> Samples:
        """What the Nyquist count looks at."""
        return samples_of(frequencies, self._around(frequencies), *self.generalized.stages(frequencies))

    @lazy
    def _around(self) -> Responder:
        v, q = self.generalized.approximant[3].shape
        loop = self.loop
        return self.transfer.beside(loop.B1[:, -v:], loop.C1[-q:], loop.D11[-q:, -v:])

    @lazy
    def _pole_grid(self) -> Array:
        domain = self.domain
        poles = self.transfer.poles
        marks = self.generalized.marks
        rates = np.append(abs(domain.as_continuous(poles)), marks)
        high = min(rates.max() or 1.0, domain.highest_frequency)
        low = min(rates[rates > 1e-14 * high].min(initial=high), high)
        half_a_decade = math.sqrt(10)
        even = sweep(low / half_a_decade, high * half_a_decade, PER_DECADE, marks)
        far = 10 ** np.linspace(1, BEYOND, 2 * BEYOND - 1)
        grid = np.concatenate([pole_frequencies(poles, domain), even, low / far, high * far])
        grid = grid[grid > 0].clip(low / far[-1], domain.highest_frequency * (1 - 1e-6))
        return sorted_once(grid, 1e-8)

    @property
    def counted(self) -> Samples | None:
        """The samples of the Nyquist count, if there was one."""
        return None if self._verdict is None else self._verdict[1]

    @lazy
    def scan(self) -> tuple[Array, Array]:
        """Frequencies that resolve the loop, and its response at them."""
        counted = self.counted
        grid = self._pole_grid if counted is None else counted.frequencies
        return grid, self.response(grid)

    def response(self, frequencies: Array) -> Array:
        """From the wires and the perturbations' ports to the same."""
        return self._corrected(self.transfer.matrices(frequencies), frequencies)

    def with_gain(self, frequencies: Array) -> Array:
        """The same with the gain's ports in front: its outputs among the inputs, and its inputs as
        outputs."""
        if self._last is None or self._last[0] != frequencies.tobytes():
            self._last = frequencies.tobytes(), self._corrected(self._wide(frequencies), frequencies)
        return self._last[1]

    @lazy
    def _wide(self) -> Responder:
        loop = self.loop
        D = np.block([[0 * loop.K.T if loop.D is None else loop.D, loop.D21], [loop.D12, loop.D11]])
        return self.transfer.beside(np.hstack([loop.B, loop.B1]), np.vstack([loop.C, loop.C1]), D)

    def _corrected(self, approximate: Array, frequencies: Array) -> Array:
        if self.generalized.exact:
            return closed_with(approximate, np.subtract(*self.generalized.stages(frequencies)))
        return approximate
