"""A goal's weighted transfer, and its response in a closed generalized plant."""

import math
from dataclasses import dataclass
from functools import partial
from typing import cast

import numpy as np

from ...caching import RecentCache, lazy
from ...checks import Array
from ...costs.peak.loop_metric import Channels, Surroundings, spectrum_of
from ...linalg.frequency.level_set import System
from ...linalg.frequency.singular import top_triplets
from ...linalg.frequency.structured import Blocks, scalings, worst_perturbation
from ...systems.algebra import closed_with, diagonal, series, side_by_side, static
from ...systems.realization import Realization
from ..diagram.signal_graph import Route
from ..goals.weights import Weight
from .exact_loop import ClosedLoop, GeneralizedPlant
from .interconnection import routed

#: How closely the worst perturbation is found: in a scan, and at a peak.
TOLERANCES = 1e-2, 1e-8


@dataclass(frozen=True, eq=False)
class Channel:
    """A route with weights on both sides."""

    route: Route
    #: Applied in turn: a matrix to all the outputs, or a scalar to some of them.
    left: tuple[tuple[Weight, slice], ...] = ()
    right: Weight | None = None
    #: In the frequencies of `Transfer`.
    band: tuple[float, float] | None = None
    #: Whether the peak is taken under the best diagonal scaling.
    scaled: bool = False

    @property
    def weights(self) -> list[Weight]:
        """The weights on the outputs, and then any weight on the inputs."""
        return [weight for weight, _ in self.left] + ([] if self.right is None else [self.right])

    def marks(self, dt: float | bool) -> Array:
        """The frequencies that a grid must have."""
        edges = [edge for edge in self.band or () if 0 < edge < math.inf]
        return np.concatenate([edges, *(weight.corners(dt) for weight in self.weights)])


class View:
    """A channel in a generalized plant."""

    def __init__(self, generalized: GeneralizedPlant, channel: Channel) -> None:
        self.generalized = generalized
        self.channel = channel
        self._dt = generalized.interconnection.graph.dt
        route = channel.route
        self._inputs = route.inputs[generalized.inputs]
        self._outputs = route.outputs[:, generalized.outputs]
        self._mixers: dict[tuple[int, int], tuple[Array, Array]] = {}

    @lazy
    def unweighted(self) -> Realization:
        """The rational plant of the route."""
        z, w = self.generalized.plant.D11.shape
        inputs = np.eye(w, len(self._inputs)) @ self._inputs
        outputs = self._outputs @ np.eye(self._outputs.shape[1], z)
        return routed(self.generalized.plant, inputs, outputs, self.channel.route.direct)

    @lazy
    def plant(self) -> Realization | None:
        """The plant whose w and z are the channel's, if all is rational and the weights are stable."""
        generalized, channel = self.generalized, self.channel
        if (
            generalized.exact
            or generalized.blocks
            or channel.band
            or channel.scaled
            or any(weight.system(self._dt) is None for weight in channel.weights)
        ):
            return None
        plant = self.unweighted
        p, m = plant.D.shape
        joint = (plant.A, *plant.joint())
        for weight, rows in channel.left:
            joint = series(joint, self._widened(weight, range(len(joint[3]) - p), rows, p))
        if channel.right is not None:
            joint = series(self._widened(channel.right, range(joint[3].shape[1] - m), slice(None), m), joint)
        A, B, C, D = joint
        z, w = np.subtract(joint[3].shape, (p, m))
        return Realization(
            A, B[:, w:], C[z:], D[z:, w:], B[:, :w], C[:z], D[:z, :w], D[:z, w:], D[z:, :w], plant.domain
        )

    def _widened(self, weight: Weight, channels: range, chosen: slice, others: int) -> System:
        system = cast(System, weight.system(self._dt))
        one = static(np.eye(1))
        if weight.shape == (1, 1):
            parts = [system if k in channels[chosen] else one for k in channels]
        else:
            parts = [system]
        return side_by_side(*parts, static(np.eye(others)))

    def weighted(self, G: Array, frequencies: Array, front: tuple[int, int] = (0, 0)) -> Array:
        """The channel's part of the generalized plant's responses.

        The first `front` rows and columns pass as they are, and so do those of the perturbations.
        """
        p, m = front
        channel = self.channel
        v, q = np.sum([(0, 0), *self.generalized.blocks], axis=0)
        if front not in self._mixers:
            self._mixers[front] = (
                diagonal(np.eye(p), self._outputs, np.eye(q)) + 0j,
                diagonal(np.eye(m), self._inputs, np.eye(v)) + 0j,
            )
        outputs, inputs = self._mixers[front]
        z, w = channel.route.direct.shape
        G = outputs @ G @ inputs
        G[:, p : p + z, m : m + w] += channel.route.direct
        for weight, rows in channel.left:
            G = _times(weight.at(frequencies, self._dt), G, p, q, rows)
        if channel.right is not None:
            G = _times(channel.right.at(frequencies, self._dt).mT, G.mT, m, v, slice(None)).mT
        return G

    @property
    def _blocks(self) -> Blocks:
        return self.generalized.blocks

    def worst(self, G: Array, front: tuple[int, int] = (0, 0), *, roughly: bool = False) -> Array:
        """`weighted` responses under the best scaling, and closed by the worst perturbation."""
        p, m = front
        blocks = self._blocks
        size = len(self.channel.route.direct)
        if self.channel.scaled:
            left, right = scalings(G[:, p : p + size, m : m + size], [(1, 1)] * size, roughly=roughly)
            G[:, p : p + size] *= left
            G[:, :, m : m + size] *= right
        if blocks:
            return closed_with(G, worst_perturbation(G[:, p:, m:], blocks, TOLERANCES[not roughly]))
        return G

    def response(self, closed: ClosedLoop, frequencies: Array) -> Array:
        """The channel's worst response."""
        return self.worst(self.weighted(closed.response(frequencies), frequencies))

    def gains(self, closed: ClosedLoop, frequencies: Array) -> Array:
        """The largest singular value of the channel's worst response at each frequency."""
        return top_triplets(self.response(closed, frequencies))[0]

    def scan(self, closed: ClosedLoop) -> tuple[Array, Array, Array]:
        """The grid within the band, rough gains there, and which of the loop's frequencies those are."""
        grid, G = closed.scan
        low, high = self.channel.band or (0, math.inf)
        inside = (grid >= min(low, grid[-1]) * (1 - 2e-8)) & (grid <= max(high, grid[0]) * (1 + 2e-8))
        return (
            grid[inside],
            top_triplets(self.worst(self.weighted(G[inside], grid[inside]), roughly=True))[0],
            inside,
        )

    def channels(self, closed: ClosedLoop) -> Channels:
        """What a change of the gain acts through."""
        m, p = closed.loop.K.shape
        known = RecentCache[Array](1)

        def part(rows: slice, columns: slice, frequencies: Array) -> Array:
            def whole() -> Array:
                return self.worst(self.weighted(closed.with_gain(frequencies), frequencies, (p, m)), (p, m))

            return known.get(frequencies.tobytes(), whole)[:, rows, columns]

        def surroundings() -> Surroundings:
            (low, high), resonances = spectrum_of(closed.transfer.poles, closed.domain)
            high = min(high, closed.domain.highest_frequency * 0.97)
            band = self.channel.band
            if band is not None and band[1]:
                low, high = np.clip([low, high], *band).tolist()
                low, high = max(min(low, high / 10), band[0]), min(max(high, 10 * low), band[1])
            return Surroundings((low, high), resonances, partial(part, slice(p), slice(m)))

        return Channels(
            partial(part, slice(p, None), slice(m)), partial(part, slice(p), slice(m, None)), surroundings
        )


class Perturbations(View):
    """The loop that the perturbations see, under its best scaling. Below 1, none of them can destabilize
    it."""

    def weighted(self, G: Array, frequencies: Array, front: tuple[int, int] = (0, 0)) -> Array:
        p, m = front
        generalized = self.generalized
        return np.delete(
            np.delete(G, np.s_[p : p + len(generalized.outputs)], axis=1),
            np.s_[m : m + len(generalized.inputs)],
            axis=2,
        )

    def worst(self, G: Array, front: tuple[int, int] = (0, 0), *, roughly: bool = False) -> Array:
        left, right = scalings(G[:, front[0] :, front[1] :], self.generalized.blocks, roughly=roughly)
        G[:, front[0] :] *= left
        G[:, :, front[1] :] *= right
        return G


def _times(W: Array, G: Array, before: int, after: int, rows: slice) -> Array:
    """A weight on the rows in the middle of a stack."""
    middle = G[:, before : G.shape[1] - after]
    if W.shape[1:] != (1, 1):
        return np.concatenate([G[:, :before], W @ middle, G[:, G.shape[1] - after :]], axis=1)
    middle[:, rows] *= W
    return G


class Nominal(View):
    """A channel with the perturbations at zero."""

    def weighted(self, G: Array, frequencies: Array, front: tuple[int, int] = (0, 0)) -> Array:
        G = super().weighted(G, frequencies, front)
        v, q = np.sum([(0, 0), *self.generalized.blocks], axis=0)
        return G[:, : G.shape[1] - q, : G.shape[2] - v]

    @property
    def _blocks(self) -> Blocks:
        return []
