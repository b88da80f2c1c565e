"""Open sets of structured gains: what the costs and optimizers see of a manifold."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Literal, TypeAlias, cast

import numpy as np

from ..caching import RecentCache, lazy
from ..checks import Array, MatrixLike, as_array, as_shaped
from ..errors import InputError, MarginalModeError, NotStabilizingError, StabilizationError
from ..linalg.dense import norm
from ..linalg.equations.certificates import norm_certificate, tight_certificate
from ..linalg.equations.lyapunov import Lyapunov
from ..systems.loop import Loop
from ..systems.realization import Realization
from .chart import Chart
from .fixed_modes import SET_ASIDE_ADVICE
from .metrics.base import MeanMetric, Metric
from .metrics.function import FunctionMetric, MetricFunction
from .metrics.lyapunov import LyapunovMetric
from .point import Point, Weights
from .structure import Structure, gain_on, lies_on, space_of

#: How many gains keep their factorizations.
REMEMBERED_POINTS = 4
#: The length of the walk to a random gain.
RANDOM_STEPS = 5
#: The name of a metric, or the user's function.
MetricLike: TypeAlias = Literal["lyapunov", "euclidean", "km"] | MetricFunction
#: ``(Q, L(F', Q))`` for a positive definite Q: the Lyapunov function that a certificate rests on.
Proof = tuple[Array, Array]


class GainSet:
    """All the gains of a structure, in the flat metric. Subclasses shrink the set and bend the metric."""

    #: Whether the metric is another than the Euclidean one.
    curved = False
    #: The controller's number of states.
    order = 0
    #: The search for a member. It lies above this layer, so the set gets it from its manifold.
    find_anchor: Callable[[], Iterable[Array]] | None = None

    def __init__(self, structure: Structure) -> None:
        self.structure = structure
        self.space = space_of(structure)

    @property
    def anchor(self) -> Array:
        """A member, which is always the same one."""
        return self.anchors[0]

    @lazy
    def anchors(self) -> list[Array]:
        """Starting points for random draws: at least one in each connected component that was found."""
        try:
            return [self.structure.offset] if self.find_anchor is None else list(self.find_anchor())
        except StabilizationError as error:
            advice = SET_ASIDE_ADVICE if isinstance(error, MarginalModeError) else ""
            raise StabilizationError(
                f"random_point found no stabilizing gain to start from: {error}{advice}"
            ) from None

    def array(self, value: MatrixLike, name: str = "the tangent vector") -> Array:
        """A float array of the gains' shape. pymanopt's own arrays pass unchecked, NaN and all."""
        if type(value) is np.ndarray and value.shape == self.structure.shape and value.dtype == float:
            return value
        return as_shaped(name, value, self.structure.shape)

    def tangent(self, name: str, value: MatrixLike) -> Array:
        """A checked direction of the structure."""
        V = as_shaped(name, value, self.structure.shape)
        if norm(V - self.space.project(V)) > 1e-8 * norm(V):
            raise InputError(f"{name} is not tangent to the structure; projection(K, {name}) is")
        return V

    def checked(self, point: MatrixLike, name: str = "the gain") -> Array:
        """The point as an array, or the error that says why it is not stabilizing."""
        return self.array(point, name)

    def member(self, point: MatrixLike, name: str = "the gain") -> Array:
        """The point as an array, or the error that says why it is off the structure or not stabilizing."""
        K = self.array(point, name)
        if not lies_on(self.structure, K):
            gain_on(self.structure, name, K)
        return self.checked(K, name)

    def admits(self, K: Array) -> bool:
        """Whether a gain on the structure is in the set."""
        return True

    def metric(self, point: MatrixLike) -> Metric | None:
        """The metric at a point; None if it is the Euclidean one."""
        return None

    def certificate(self, K: Array, V: Array, kind: str, proof: Proof | None = None) -> float:
        """A step along V that stays in the set; inf if only trying it can tell."""
        return math.inf

    def gramians(self, K: Array) -> list[LyapunovMetric]:
        """Each plant's Lyapunov metric. Whatever the set's own, these tell how near the boundary is."""
        return []

    @property
    def parts(self) -> Sequence["GainSet"]:
        """The sets whose intersection this one is, one for each plant."""
        return [self]

    def random_gain(self, random: np.random.Generator) -> Array:
        """A random member."""
        return self.structure.offset + self.space.matrix(random.standard_normal(self.space.dimension))

    def dense_plant(self) -> Realization:
        """The plant whose stability defines the set, or a small one that stands in for it."""
        raise NotStabilizingError(
            "the cost is not finite here, and this manifold has no plant to stabilize; "
            "start where the cost is finite"
        )

    def loops(self, K: Array) -> list[Loop]:
        """The dense loops whose stability defines the set."""
        return []

    def pull(self, K: Array, gradients: Array) -> Array:
        """Gradients in the gain of `loops`, as gradients at the point K."""
        return gradients


class StableSet(GainSet):
    """The gains that stabilize one dense plant. The last few keep their factorizations."""

    point_kind = Point

    def __init__(self, weights: Weights, structure: Structure, metric: MetricLike = "lyapunov") -> None:
        super().__init__(structure)
        self.weights = weights
        self._metric = metric
        self.order = weights.plant.order
        self.curved = metric != "euclidean"
        self._points: RecentCache[Point] = RecentCache(REMEMBERED_POINTS)

    def closed(self, K: Array, *, rough: bool = False) -> Loop:
        """The loop of a gain. A `rough` one solves its Lyapunov equations to two or three digits."""
        loop = Loop(self.weights.plant, K)
        if rough and loop.defined:
            loop.lyapunov = Lyapunov(loop.F, loop.domain, single_precision=True)
        return loop

    def point(self, K: Array) -> Point:
        """The cached loop, Gramian and metric of a gain, stabilizing or not."""
        return self._points.get(
            K.tobytes(), lambda: self.point_kind(self.weights, self.space, self.closed(K.copy()))
        )

    def stable_point(self, K: MatrixLike, name: str = "the gain") -> Point:
        """The cached work of a gain, as from `point`.

        Raises `NotStabilizingError` if it does not stabilize.
        """
        point = self.point(self.array(K, name))
        if not point.loop.stable:
            as_array(name, K)  # NaN is bad input, not instability
            point.loop.require_stable(name)
        return point

    def checked(self, point: MatrixLike, name: str = "the gain") -> Array:
        return self.stable_point(point, name).loop.K

    def admits(self, K: Array) -> bool:
        return self.point(K).loop.stable

    def metric(self, point: MatrixLike) -> Metric | None:
        if not self.curved:
            return None
        at = self.stable_point(point)
        if isinstance(self._metric, str):
            return at.metric if self._metric == "lyapunov" else at.km_metric
        if self._metric not in at.memo:
            at.memo[self._metric] = FunctionMetric(self.space, at.loop.K, self._metric)
        return cast(Metric, at.memo[self._metric])

    def gramians(self, K: Array) -> list[LyapunovMetric]:
        return [self.point(K).metric]

    def certificate(self, K: Array, V: Array, kind: str, proof: Proof | None = None) -> float:
        loop = self.point(K).loop
        if proof is None:
            identity = np.eye(len(loop.F))
            proof = identity, loop.lyapunov.solve(identity, transpose=True)
        change = loop.B, loop.times_C(V), None if loop.D is None else V @ loop.D
        if kind == "norm":
            return norm_certificate(*change, *proof)
        return tight_certificate(loop.F, *change, proof[0], proof[1], loop.domain)

    def dense_plant(self) -> Realization:
        return self.weights.plant

    def random_gain(self, random: np.random.Generator) -> Array:
        return random_walk(self, random)

    def loops(self, K: Array) -> list[Loop]:
        return [self.point(K).loop]


class CommonSet(GainSet):
    """The gains that belong to each of several sets. The metric is the mean of theirs, unless it is
    `flat`.
    """

    def __init__(self, members: Sequence[GainSet], *, flat: bool = False) -> None:
        super().__init__(members[0].structure)
        self._members = members
        self.order = members[0].order
        self.curved = members[0].curved and not flat
        self._metrics: RecentCache[Metric] = RecentCache(REMEMBERED_POINTS)

    @property
    def parts(self) -> Sequence[GainSet]:
        return self._members

    def checked(self, point: MatrixLike, name: str = "the gain") -> Array:
        return [member.checked(point, name) for member in self._members][-1]

    def admits(self, K: Array) -> bool:
        return all(member.admits(K) for member in self._members)

    def metric(self, point: MatrixLike) -> Metric | None:
        if not self.curved:
            return None
        K = self.checked(point)
        return self._metrics.get(
            K.tobytes(), lambda: MeanMetric([cast(Metric, each.metric(K)) for each in self._members])
        )

    def gramians(self, K: Array) -> list[LyapunovMetric]:
        return [metric for member in self._members for metric in member.gramians(K)]

    def certificate(self, K: Array, V: Array, kind: str, proof: Proof | None = None) -> float:
        return min(member.certificate(K, V, kind) for member in self._members)

    def random_gain(self, random: np.random.Generator) -> Array:
        if self.gramians(self.anchor):
            return random_walk(self, random)
        return self.anchor.copy()

    def loops(self, K: Array) -> list[Loop]:
        return [loop for member in self._members for loop in member.loops(K)]


def common(members: Sequence[GainSet]) -> GainSet:
    """The gains that belong to each of the sets."""
    return members[0] if len(members) == 1 else CommonSet(members)


def random_walk(gains: GainSet, random: np.random.Generator) -> Array:
    """A few certified steps in random directions, from any of a set's anchors."""
    anchors = gains.anchors
    start = anchors[random.choice(len(anchors))] if len(anchors) > 1 else anchors[0]
    K = start.copy()
    for _ in range(RANDOM_STEPS if gains.space.dimension else 0):
        V = gains.space.matrix(random.standard_normal(gains.space.dimension))
        reach = min(gains.certificate(K, V, "tight"), (1 + norm(start)) / norm(V))
        moved = K + random.uniform(0, 0.8) * reach * V
        if gains.admits(moved):
            K = moved
    return K


class ChartedSet(GainSet):
    """The parameters of a `Chart` whose gains lie in a set. A cost on them brings its own metric."""

    curved = True

    def __init__(self, structure: Structure, chart: Chart, gains: GainSet) -> None:
        super().__init__(structure)
        self._chart = chart
        self._gains = gains

    def admits(self, K: Array) -> bool:
        return self._gains.admits(self._chart.at(K).K)

    def loops(self, K: Array) -> list[Loop]:
        return self._gains.loops(self._chart.at(K).K)

    def pull(self, K: Array, gradients: Array) -> Array:
        return self._chart.at(K).pull(gradients)
