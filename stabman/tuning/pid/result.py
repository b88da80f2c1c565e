"""The result of `tune_pid`."""

import numpy as np

from ...checks import Array
from ...errors import InputError
from ...systems.statespace import StateSpace
from ..blocks.block import Block
from ..blocks.classical import PID
from ..result import Tuning
from .lead import unfiltered


class PIDTuning(Tuning):
    """A `Tuning` with the controller's numbers at hand. Those that its kind lacks are zero."""

    def _number(self, name: str) -> float | Array:
        return self.parameters["u"].get(name, 0 * self.parameters["u"]["kp"])

    @property
    def kp(self) -> float | Array:
        """The proportional gain."""
        return self._number("kp")

    @property
    def ki(self) -> float | Array:
        """The integral gain."""
        return self._number("ki")

    @property
    def kd(self) -> float | Array:
        """The derivative gain."""
        return self._number("kd")

    @property
    def Tf(self) -> float:
        """The time constant of the derivative's filter."""
        return float(self.parameters["u"].get("Tf", 0.0))


class UnfilteredTuning(PIDTuning):
    """The result for ``Tf=0``. Its diagram has the plant of `with_lead`, so its signal u is filtered."""

    def _parameters_at(self, x: Array) -> dict[str, dict[str, float | Array]]:
        own = super()._parameters_at(x)["u"]
        kp, ki, kd = (np.asarray(own.get(name, 0 * own["kp"])) for name in PID.gains)
        gains = unfiltered(kp, ki, kd, float(own["Tf"]))
        found = {
            name: gain if gain.ndim else float(gain) for name, gain in zip(PID.gains, gains, strict=True)
        }
        return {"u": {name: found.get(name, 0.0) for name in own}}

    def _system(self, block: Block) -> StateSpace:
        raise InputError("with Tf=0 the controller is not proper, so it has no states; use kp, ki and kd")
