"""The tunable blocks of a `Diagram`.

An argument left out is tuned, a number or an array is fixed, and a `Parameter` is tuned from its initial
value and within its bounds.
"""

from .tuning.blocks.block import Block
from .tuning.blocks.classical import PD, PI, PID, PID2, Gain, LeadLag, LowPass, Notch
from .tuning.blocks.general import Custom, StateSpace, TransferFunction

__all__ = [
    "PD",
    "PI",
    "PID",
    "PID2",
    "Block",
    "Custom",
    "Gain",
    "LeadLag",
    "LowPass",
    "Notch",
    "StateSpace",
    "TransferFunction",
]
