"""A diagram's closed loop: its exact frequency response, and whether it is stable."""

import math
from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np

from ...caching import RecentCache, lazy
from ...checks import Array
from ...linalg.dense import block_places
from ...linalg.domain import ROUNDING_MARGIN
from ...systems.algebra import closed_with, side_by_side, static
from ...systems.grids import pole_frequencies, sorted_once, sweep
from ...systems.loop import Loop
from ...systems.norms.transfer import Responder, Transfer
from ...systems.nyquist import Samples, refined, samples_of, surplus
from ..diagram.signal_graph import Route
from ..elements.parts import Exact
from .interconnection import Interconnection, wires_of

#: The decades by which a grid reaches beyond the loop's poles.
BEYOND = 3
#: The frequencies in each decade between the poles.
PER_DECADE = 8
#: The maximum frequencies of a Nyquist count, for a trial whose approximate loop is unstable.
SHORT_COUNT = 600
#: The maximum for any other loop.
LONG_COUNT = 200_000


class GeneralizedPlant:
    """The plant for some routes with the same openings.

    Its w and z are their wires, then the ports of the perturbations, then those of the approximated stages.
    Unless it is `whole`, it has only the states and the ports that lie between those wires.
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
        self.perturbed = [port for port in ports if port.stage.perturbed]
        self.approximated = [port for port in ports if not port.stage.perturbed]
        ordered = [*self.perturbed, *self.approximated]
        w = np.r_[self.inputs, *(port.defines for port in ordered)]
        z = np.r_[self.outputs, *(port.reads for port in ordered)]
        self.plant = interconnection.plant(w.astype(int), z.astype(int), states)

        #: The shapes of the perturbations.
        self.blocks = [port.stage.system[3].shape for port in self.perturbed]
        self.exact = [cast(Exact, port.stage.exact) for port in self.approximated]
        approximants = [port.stage.system for port in self.approximated]
        self.approximant = side_by_side(static(np.zeros((0, 0))), *approximants)
        self.lag = sum(part.lag for part in self.exact)
        #: Whether the search looks at only some of the measured frequencies.
        self.is_thinned = any(len(part.few_marks) < len(part.marks) for part in self.exact)
        self._places = block_places(system[3].shape for system in approximants)
        self._marks = marks
        self._recent = RecentCache[ClosedLoop](3)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_approximants"}

    def marks(self, thorough: bool) -> Array:
        """The frequencies that every grid has: the goals', the open loop's resonances, and the elements'."""
        own = [part.marks if thorough else part.few_marks for part in self.exact]
        return np.concatenate([self._marks, self._resonances, *own])

    @lazy
    def _resonances(self) -> Array:
        """A frequency just beside each, where an undamped one is still finite."""
        if not self.exact:
            return np.zeros(0)
        poles = self.plant.domain.as_continuous(self.plant.poles)
        sharp = poles[poles.imag > 5 * abs(poles.real)]
        return sharp.imag * (1 + 1e-6) + abs(sharp.real) / 4

    @lazy
    def _approximants(self) -> list[Transfer]:
        return [Transfer(*port.stage.system, self.plant.domain) for port in self.approximated]

    @lazy
    def hidden(self) -> int:
        """How many more unstable poles the true stages have than their rational approximants."""
        growths = np.concatenate([self.plant.domain.growth(each.poles) for each in self._approximants])
        return sum(part.unstable for part in self.exact) - int(np.count_nonzero(growths > 0))

    def stages(self, frequencies: Array, thorough: bool) -> tuple[Array, Array]:
        """The responses of the approximated stages side by side: the true ones, and the approximants'."""
        true, approximate = np.zeros((2, len(frequencies), *self.approximant[3].shape), complex)
        for part, approximant, (rows, columns) in zip(
            self.exact, self._approximants, self._places, strict=True
        ):
            true[:, rows, columns] = (part if thorough else part.smoothed or part)(frequencies)
            approximate[:, rows, columns] = (part.approximation or approximant.matrices)(frequencies)
        return true, approximate

    def closed(self, K: Array, thorough: bool = True) -> "ClosedLoop":
        """The loop under a gain. If it is `thorough`, its grid has every measured frequency."""
        thorough = thorough and self.is_thinned
        return self._recent.get((K.tobytes(), thorough), lambda: ClosedLoop(self, K.copy(), thorough))


class _Count(NamedTuple):
    """A Nyquist count, and the most frequencies that it could use."""

    budget: int
    samples: Samples
    stable: bool


class ClosedLoop:
    """A generalized plant under a gain.

    The exact loop is the approximate one, closed once more by the errors of the approximants.
    """

    def __init__(self, generalized: GeneralizedPlant, K: Array, thorough: bool) -> None:
        self.generalized = generalized
        self.loop = Loop(generalized.plant, K)
        self.domain = generalized.plant.domain
        self._thorough = thorough
        self._count: _Count | None = None
        self._with_gain = RecentCache[Array](1)
        self._stages = RecentCache[tuple[Array, Array]](1)

    @lazy
    def transfer(self) -> Transfer:
        """The approximate loop."""
        loop = self.loop
        transfer = Transfer(loop.F, loop.B1, loop.C1, loop.D11, self.domain)
        transfer.mind_slow_modes()
        return transfer

    def stable(self, *, thorough: bool = True) -> bool:
        """Whether the exact loop is stable. A trial is given up early where its approximation is not."""
        if not self.loop.defined:
            return False
        if not self.generalized.exact:
            return self.transfer.stable
        budget = LONG_COUNT if thorough or self.transfer.stable else SHORT_COUNT
        if self._count is None or self._count.budget < budget:
            samples, resolved = refined(self.samples, self.pole_grid, self.generalized.lag, budget)
            self._count = _Count(budget, samples, resolved and self._counts_as_stable(samples))
        return self._count.stable

    def _counts_as_stable(self, samples: Samples) -> bool:
        encirclements = surplus(samples)
        if encirclements is None:
            return False
        poles = self.transfer.poles
        growths = self.domain.growth(poles)
        if np.any(abs(growths) <= ROUNDING_MARGIN * abs(poles).max()):
            return False  # rounding could put this pole on either side
        # Nyquist: the exact loop has the approximate one's unstable poles, and one more for each
        # encirclement.
        return np.count_nonzero(growths > 0) + self.generalized.hidden + encirclements == 0

    @property
    def counted(self) -> Samples | None:
        """The samples of the Nyquist count, if there was one."""
        return None if self._count is None else self._count.samples

    def samples(self, frequencies: Array) -> Samples:
        """What the Nyquist count looks at."""
        return samples_of(frequencies, self._around(frequencies), *self._stages_at(frequencies))

    @lazy
    def _around(self) -> Responder:
        """The approximate loop's response around the approximated stages."""
        v, q = self.generalized.approximant[3].shape
        loop = self.loop
        return self.transfer.beside(loop.B1[:, -v:], loop.C1[-q:], loop.D11[-q:, -v:])

    @lazy
    def pole_grid(self) -> Array:
        """Frequencies that resolve the approximate loop, from far below its poles to far above them."""
        domain = self.domain
        poles = self.transfer.poles
        marks = self.generalized.marks(self._thorough)
        rates = np.append(abs(domain.as_continuous(poles)), marks)
        high = min(rates.max() or 1.0, domain.highest_frequency)
        low = min(rates[rates > 1e-14 * high].min(initial=high), high)

        half_a_decade = math.sqrt(10)
        even = sweep(low / half_a_decade, high * half_a_decade, PER_DECADE, marks)
        far = 10 ** np.linspace(1, BEYOND, 2 * BEYOND - 1)
        grid = np.concatenate([pole_frequencies(poles, domain), even, low / far, high * far])
        grid = grid[grid > 0].clip(low / far[-1], domain.highest_frequency * (1 - 1e-6))
        return sorted_once(grid, 1e-8)

    @lazy
    def scan(self) -> tuple[Array, Array]:
        """Frequencies that resolve the exact loop, and its response at them."""
        counted = self.counted
        grid = self.pole_grid if counted is None else counted.frequencies
        return grid, self.response(grid)

    def response(self, frequencies: Array) -> Array:
        """The exact response from the wires and the perturbations' ports to those wires and ports."""
        return self._corrected(self.transfer.matrices(frequencies), frequencies)

    def with_gain(self, frequencies: Array) -> Array:
        """The exact response with the gain's ports in front: the gain's outputs as inputs, and its inputs as
        outputs.
        """
        return self._with_gain.get(
            frequencies.tobytes(), lambda: self._corrected(self._wide(frequencies), frequencies)
        )

    @lazy
    def _wide(self) -> Responder:
        loop = self.loop
        D22 = np.zeros(loop.K.T.shape) if loop.D is None else loop.D
        D = np.block([[D22, loop.D21], [loop.D12, loop.D11]])
        return self.transfer.beside(np.hstack([loop.B, loop.B1]), np.vstack([loop.C, loop.C1]), D)

    def _stages_at(self, frequencies: Array) -> tuple[Array, Array]:
        """The stages' responses, cached, as the scan mostly has the frequencies of the Nyquist count before
        it.
        """
        return self._stages.get(
            frequencies.tobytes(), lambda: self.generalized.stages(frequencies, self._thorough)
        )

    def _corrected(self, approximate: Array, frequencies: Array) -> Array:
        if not self.generalized.exact:
            return approximate
        true, approximants = self._stages_at(frequencies)
        return closed_with(approximate, true - approximants)
