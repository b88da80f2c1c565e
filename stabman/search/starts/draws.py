"""Random controllers that know the loop's frequencies and units."""

import math

import numpy as np

from ...caching import lazy
from ...checks import Array
from ...geometry.design_problem import DesignProblem
from ...geometry.realizations import generic_gain
from ...geometry.structure import space_of
from ...systems.forms import realization_of
from ...systems.realization import Realization
from ...systems.response import response_at_points

#: The frequencies at which a draw may have unit loop gain.
CROSSOVERS = 24
#: The response is taken off the boundary by this fraction of the frequency, where no pole makes it infinite.
OFF_AXIS = 0.05
#: The lowest loop gain of a spread draw's weakest direction, in decades.
WEAKEST = -1.5
#: The relative sizes of the perturbations of a gain, each tried this often.
PERTURBATIONS = (0.3, 0.1, 0.03)
PERTURBATION_REPEATS = 3


class RandomControllers:
    """Gains of a design problem's structure.

    Each is a matrix times a filter whose poles and zeros are log-uniform over the plant's range, scaled to
    about unit loop gain at a frequency that is drawn alike. The structure's fixed poles stay put.
    """

    def __init__(self, design_problem: DesignProblem) -> None:
        self._design_problem = design_problem
        self._responses: dict[int, Array] = {}

    @lazy
    def _points(self) -> Array:
        return self._placed(np.geomspace(*self._design_problem.rates, CROSSOVERS) * (OFF_AXIS + 1j))

    def _placed(self, exponents: Array) -> Array:
        """The poles of modes with these exponents."""
        return np.exp(exponents) if self._design_problem.dt else exponents

    def _rates(self, random: np.random.Generator, *shape: int) -> Array:
        low, high = self._design_problem.rates
        return low * (high / low) ** random.uniform(size=shape)

    def _response(self, index: int, plant: Realization) -> Array:
        """One plant's response at the crossovers, in its natural units."""
        if index not in self._responses:
            G = response_at_points((plant.A, plant.B, plant.C, plant.D), self._points)
            self._responses[index] = G * plant.output_units[:, None] * plant.input_units
        return self._responses[index]

    def near_unit_gain(self, random: np.random.Generator, count: int) -> Array:
        """A stack of at least `count` gains, in pairs of opposite sign."""
        design_problem = self._design_problem
        index = int(random.integers(len(design_problem.given)))
        plant = realization_of(design_problem.given[index]).natural
        p, m = plant.D.shape
        inputs = plant.input_units[:, None]
        outputs = plant.output_units
        pairs = (count + 1) // 2
        crossovers = random.integers(CROSSOVERS, size=pairs)
        G = self._response(index, plant)[crossovers]

        K = np.zeros((pairs, *design_problem.structure.shape))
        K[:, :m, :p] = _directions(G, random) * inputs * outputs
        if design_problem.order:
            signals = self._add_filters(K, outputs, random)
            response = self._free_part(K)[:, :m] @ signals[np.arange(pairs), crossovers]
        else:
            response = self._free_part(K)
        loop_gains = _sizes(G @ (response / inputs / outputs))

        factors = np.exp(random.standard_normal((pairs, 1, 1))) / (loop_gains + 1e-100)
        K = np.concatenate([K, K])
        K[:, :m] *= np.concatenate([factors, -factors])
        return design_problem.structure.offset + self._free_part(K)

    def spread(self, random: np.random.Generator, count: int, low: float, high: float) -> Array:
        """Gains whose strongest direction is between these decades above unit loop gain.

        Each other direction is anywhere from weak to as strong. Plain draws have singular values of one size,
        while the minima of a high gain have one or two large ones.
        """
        design_problem = self._design_problem
        K = self.near_unit_gain(random, count)
        m = len(K[0]) - design_problem.order
        units = design_problem.gain_units[:m]
        U, values, Vt = np.linalg.svd(self._free_part(K)[:, :m] / units, full_matrices=False)
        strongest = random.uniform(low, high, (len(K), 1))
        decades = random.uniform(np.minimum(WEAKEST, strongest), strongest, values.shape)
        decades[:, :1] = strongest
        K[:, :m] = (U * (values[:, :1] * 10**decades)[:, None]) @ Vt * units
        return design_problem.structure.offset + self._free_part(K)

    def _free_part(self, gains: Array) -> Array:
        space = space_of(self._design_problem.structure)
        return gains.copy() if space.is_full else np.array([space.project(K) for K in gains])

    def _add_filters(self, K: Array, outputs: Array, random: np.random.Generator) -> Array:
        """Give each direct gain of the stack a filter, in place.

        It returns the responses from y to y and the controller's states, for each draw and crossover.
        """
        structure = self._design_problem.structure
        order = self._design_problem.order
        points = self._points
        count = len(K)
        m, p = np.subtract(structure.shape, order)

        poles = self._rates(random, count, order)
        K[:, m:, p:] = self._placed(-poles)[:, :, None] * np.eye(order)
        K[:, m:, :p] = np.sqrt(poles)[:, :, None] * random.standard_normal((count, order, p)) * outputs
        dynamics = (structure.offset + self._free_part(K))[:, m:]
        pencils = points[:, None, None] * np.eye(order) - dynamics[:, None, :, p:]
        states = np.linalg.solve(pencils, dynamics[:, None, :, :p] + 0j)
        signals = np.concatenate([np.broadcast_to(np.eye(p), (count, CROSSOVERS, p, p)), states], axis=2)

        # The filter is taken in logarithms, as a product of many factors would overflow.
        has_direct_term = bool(generic_gain(structure)[:m, :p].any())
        zeros = self._placed(-self._rates(random, count, 1, order if has_direct_term else order - 1))
        phases, log_sizes = np.linalg.slogdet(pencils)
        log_filter = np.log(points[:, None] - zeros).sum(axis=2) - np.log(phases) - log_sizes
        wanted = np.exp(log_filter - log_filter.real.mean(axis=1, keepdims=True))[:, :, None, None]

        # Dk and Ck are fitted to it, with the same relative weight at each frequency.
        target = wanted / abs(wanted) * K[:, None, :m, :p] / outputs
        K[:, :m] = _fitted(signals / abs(wanted) / outputs, target, 0 if has_direct_term else p)
        K[:, m:] = dynamics
        return signals


def _directions(G: Array, random: np.random.Generator) -> Array:
    """For each response a real matrix. Half are random, and the others invert its strong directions."""
    count, p, m = G.shape
    ridge = _sizes(G) ** 2 * 10 ** random.uniform(-4, 0, (count, 1, 1)) + 1e-100
    inverse = G.conj().mT @ np.linalg.inv(G @ G.conj().mT + ridge * np.eye(p))
    aligned = (inverse * np.exp(1j * random.uniform(0, math.pi, (count, 1, 1)))).real
    return np.where(random.uniform(size=(count, 1, 1)) < 0.5, random.standard_normal((count, m, p)), aligned)


def _sizes(stack: Array) -> Array:
    return np.linalg.norm(stack, axis=(1, 2), keepdims=True)


def _fitted(signals: Array, wanted: Array, skipped: int) -> Array:
    """For each draw, the real X with ``X signals`` nearest to `wanted`. Its first columns may be skipped."""

    def side_by_side(stack: Array) -> Array:
        return np.moveaxis(stack, 1, 2).reshape(len(stack), stack.shape[2], -1)

    signals = side_by_side(signals[:, :, skipped:])
    wanted = side_by_side(wanted)
    units = np.linalg.norm(signals, axis=2, keepdims=True) + 1e-300
    signals = signals / units
    normal = (signals @ signals.conj().mT).real + 1e-12 * np.eye(signals.shape[1])
    rows = (np.linalg.solve(normal, (signals @ wanted.conj().mT).real) / units).mT
    return np.pad(rows, ((0, 0), (0, 0), (skipped, 0)))


def has_idle_state(K: Array, order: int) -> bool:
    """Whether nothing drives one of the controller's states, or it drives nothing."""
    if not order:
        return False
    links = K != 0
    np.fill_diagonal(links[-order:, -order:], False)
    driven = links[-order:].any(axis=1)
    driving = links[:, -order:].any(axis=0)
    return not (driven & driving).all()


def perturbed_gains(design_problem: DesignProblem, K: Array, random: np.random.Generator) -> list[Array]:
    """Gains around K. A state is woken through a product of Bk and Ck, so each comes with both signs."""
    m = len(K) - design_problem.order
    # A chart's parameters have no units of their own, so their zeros stay.
    scales = np.where(K != 0, abs(K) / 3, 0 if design_problem.chart else design_problem.gain_units)
    gains = []
    for size in PERTURBATIONS * PERTURBATION_REPEATS:
        change = size * scales * random.standard_normal(K.shape)
        gains += [K + change, K + np.vstack([-change[:m], change[m:]])]
    return [design_problem.structure.project(each) for each in gains]
