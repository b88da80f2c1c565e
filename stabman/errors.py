"""The exceptions that stabman raises, and its warnings."""

import inspect
import warnings
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import stabman


class StabmanError(Exception):
    """The base of every error that stabman raises."""


class InputError(StabmanError, ValueError):
    """An argument is malformed, or asks for something that is not defined."""


class MalformedFunction(InputError):
    """A user's function is wrong as it is written, so no other trial point or start could do better."""


class Unsuited(InputError):
    """One design method cannot serve a request that is well formed. Another method may."""


class NotStabilizingError(StabmanError, ValueError):
    """A gain that had to stabilize the plant does not."""


class StabilizationError(StabmanError, RuntimeError):
    """No stabilizing gain exists, or none was found."""


class MarginalModeError(StabilizationError):
    """A mode on the stability boundary that no gain moves. Each entry point adds its own way out."""


class InfiniteCostError(MarginalModeError, InputError):
    """A cost sees and excites a mode that its manifold has set aside."""


class InfeasibleError(StabilizationError):
    """No stabilizing controller was found that meets the limits. `design` is the nearest one, and breaks
    them."""

    def __init__(self, message: str, design: "stabman.Design | None" = None) -> None:
        super().__init__(message)
        self.design = design


def warn(message: str) -> None:
    """A `UserWarning` that points at the first caller outside this package."""
    level = 1
    frame = inspect.currentframe()
    while (
        frame is not None
        and frame.f_globals.get("__package__", "")
        and _is_ours(frame.f_globals["__package__"])
    ):
        level = level + 1
        frame = frame.f_back
    warnings.warn(message, stacklevel=level)


def _is_ours(package: str) -> bool:
    return package.partition(".")[0] == __package__
