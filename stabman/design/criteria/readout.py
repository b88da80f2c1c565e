"""The user's own states and weights behind a reduced LQR problem, for the cost of each node."""

from typing import NamedTuple

import numpy as np

from ...checks import Array
from ...geometry.gramian import Gramian


class Readout(NamedTuple):
    """Q and R, and the user's state as ``states z + inputs u``. None stands for z itself, and for no u."""

    Q: Array
    R: Array
    states: Array | None = None
    inputs: Array | None = None

    def through(self, right: Array) -> "Readout":
        """The readout after a change to a new state, where ``z = right z_new``."""
        return self._replace(states=right if self.states is None else self.states @ right)

    def node_costs(self, gramian: Gramian) -> tuple[Array, Array]:
        """The diagonals of ``Q Y`` and ``R K C Y C'K'``, summed over any modes or steps."""
        Y = gramian.Y
        gain = gramian.loop.state_gain[..., : self.R.shape[-1], :]
        states = np.eye(self.Q.shape[-1]) if self.states is None else self.states
        states = np.pad(
            states, ((0, 0), (0, Y.shape[-1] - states.shape[1]))
        )  # a controller's are not weighted
        if self.inputs is not None:
            states = states - self.inputs @ gain
        diagonals = (
            (weight @ rows @ Y * rows).sum(axis=-1) for weight, rows in ((self.Q, states), (self.R, gain))
        )
        of_states, of_inputs = (each.reshape(-1, each.shape[-1]).sum(axis=0) for each in diagonals)
        return of_states, of_inputs
