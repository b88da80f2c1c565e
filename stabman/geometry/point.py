"""Everything that is computed once for a gain."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ..caching import lazy
from ..checks import Array
from ..linalg.dense import made_definite, norm
from ..systems.loop import Loop
from ..systems.realization import Realization
from .gramian import Gramian
from .metrics.base import Metric
from .metrics.km import KMMetric, with_km_channels
from .metrics.lyapunov import LyapunovMetric
from .subspace import Subspace

#: The fraction of its diagonal that the metric adds to a singular covariance.
COVARIANCE_FILL = 1e-6


@dataclass(eq=False)
class Weights:
    """The plant and the weights that define the metric, apart from the gain."""

    plant: Realization
    given_covariance: Array | None = None
    input_weight: Array | None = None
    gain_covariance: Array | None = None

    @lazy
    def covariance(self) -> Array:
        """The covariance of the initial state; the identity by default."""
        return np.eye(len(self.plant.A)) if self.given_covariance is None else self.given_covariance

    @lazy
    def definite_covariance(self) -> Array:
        """The covariance, with a small fraction of its diagonal added if it is singular."""
        return made_definite(self.covariance, COVARIANCE_FILL)

    @lazy
    def km_plant(self) -> Realization:
        """The plant with the channels that define the KM metric."""
        return with_km_channels(self.plant)

    @lazy
    def sensor_fill(self) -> Array | None:
        """A constant weight on the combinations of measurements that are always zero."""
        C = self.plant.C
        if self.plant.measures_state:
            return None
        seen = C * np.sqrt(self.definite_covariance.diagonal())
        sizes = np.linalg.norm(seen, axis=1)
        sizes[sizes == 0] = norm(seen) or 1.0
        blind = sizes[:, None] * scipy.linalg.null_space(seen.T / sizes, rcond=1e-7)
        return blind @ blind.T if blind.size else None


class Point:
    """A gain's closed loop, Gramian and metric. Costs keep their own work in `memo`."""

    gramian_kind = Gramian

    def __init__(self, weights: Weights, space: Subspace, loop: Loop) -> None:
        self._weights = weights
        self._space = space
        self.loop = loop
        self.memo: dict[object, object] = {}

    @lazy
    def gramian(self) -> Gramian:
        """The Gramian of the user's covariance."""
        return self.gramian_kind.of(self.loop, self._weights.covariance)

    @lazy
    def metric(self) -> LyapunovMetric:
        """The Lyapunov-weighted metric."""
        weights, loop = self._weights, self.loop
        loop.require_stable()
        source = weights.definite_covariance
        plain = source is weights.covariance and weights.gain_covariance is None
        gramian = self.gramian if plain else Gramian.of(loop, source, None, weights.gain_covariance)
        return LyapunovMetric(self._space, gramian, weights.input_weight, weights.sensor_fill)

    @lazy
    def km_metric(self) -> Metric:
        """The Krishnaprasad-Martin metric."""
        return KMMetric(self._space, Loop(self._weights.km_plant, self.loop.K))
