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
from .mask import SparseMask


@dataclass(frozen=True, eq=False)
class NetworkDesignProblem(DesignProblem):
    """A point is the row of the gain's parameters. `geometries` have the plants under any discount."""

    geometries: tuple[NetworkGeometry, ...] = field(kw_only=True)

    @property
    def mask(self) -> SparseMask:
        """The structure that all the plants share."""
        return self.geometries[0].mask

    def as_gain(self, initial: ControllerLike, name: str = "initial") -> Array:
        return self.mask.checked(name, cast(MatrixLike, initial))

    def controller(self, K: Array) -> StateSpace:
        return static_controller(self.mask.gain(K), self.dt)

    def require_no_fixed_mode(self, margin: float, deadline: float = math.inf) -> None:
        fixed = self.mask.gain(np.zeros(self.mask.dimension))
        for k, geometry in enumerate(self.geometries):
            owner = f"in plant {k}, " if len(self.geometries) > 1 else ""
            if geometry.obstacle is not None:
                raise fixed_mode_error(owner + geometry.obstacle, margin, is_marginal=True)
            reason = fixed_graph_mode(geometry.network, fixed, self.mask.positions, margin, deadline)
            if reason is not None:
                raise fixed_mode_error(owner + reason, margin)
