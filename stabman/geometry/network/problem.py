"""The design problem of a network."""

import math
from dataclasses import dataclass, field
from typing import cast

import numpy as np

from ...checks import Array, MatrixLike
from ...systems.dynamic import ControllerLike, static_controller
from ...systems.graphs import fixed_graph_mode
from ...systems.statespace import StateSpace
from ..design_problem import DesignProblem
from ..fixed_modes import fixed_mode_error
from .gains import NetworkGeometry


@dataclass(frozen=True, eq=False)
class NetworkDesignProblem(DesignProblem):
    """A point is the row of the gain's free entries. `geometry` has the plant under any discount."""

    geometry: NetworkGeometry = field(kw_only=True)

    def as_gain(self, initial: ControllerLike, name: str = "initial") -> Array:
        return self.geometry.mask.checked(name, cast(MatrixLike, initial))

    def controller(self, K: Array) -> StateSpace:
        return static_controller(self.geometry.mask.gain(K), self.dt)

    def require_no_fixed_mode(self, margin: float, deadline: float = math.inf) -> None:
        mask = self.geometry.mask
        fixed = mask.gain(np.zeros(mask.dimension))
        reason = fixed_graph_mode(self.geometry.network, fixed, mask.positions, margin, deadline)
        if reason is not None:
            raise fixed_mode_error(reason, margin)
