"""The exceptions that stabman raises, and its warnings."""

from __future__ import annotations

import inspect
import warnings
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import stabman


class StabmanError(Exception):
    """The base of every error that stabman raises.

    See Also
    --------
    InputError, NotStabilizingError, StabilizationError

    Examples
    --------
    >>> issubclass(stabman.InputError, stabman.StabmanError)
    True
    """


class InputError(StabmanError, ValueError):
    """An argument is malformed, or asks for something that is not defined.

    It is also a `ValueError`.

    See Also
    --------
    StabmanError

    Examples
    --------
    >>> try:
    ...     stabman.Plant(np.nan, 1)
    ... except stabman.InputError as error:
    ...     print("NaN" in str(error))
    True
    """


class MalformedFunction(InputError):
    """A user's function is wrong as it is written, so no other trial point or start could do better."""


class Unsuited(InputError):
    """One design method cannot serve a request that is well formed. Another method may."""


class NotStabilizingError(StabmanError, ValueError):
    """A gain that had to stabilize the plant does not.

    It is also a `ValueError`. The design functions stabilize their own starts, and the optimizers do not.

    See Also
    --------
    stabilize

    Examples
    --------
    >>> problem = stabman.lqr_problem(stabman.StabilizingGains(stabman.Plant(1, 1)), 1, 1)
    >>> try:
    ...     stabman.BFGS().run(problem, initial_point=0)
    ... except stabman.NotStabilizingError as error:
    ...     print("not stabilizing" in str(error))
    True
    """


class StabilizationError(StabmanError, RuntimeError):
    """No stabilizing gain exists, or none was found.

    It is also a `RuntimeError`. Its message names the mode at fault, where that is known.

    See Also
    --------
    InfeasibleError

    Examples
    --------
    >>> try:
    ...     stabman.stabilize(stabman.Plant(1, 0))
    ... except stabman.StabilizationError as error:
    ...     print("uncontrollable" in str(error))
    True
    """


class MarginalModeError(StabilizationError):
    """A mode on the stability boundary that no gain moves. Each entry point adds its own way out."""


class InfiniteCostError(MarginalModeError, InputError):
    """A cost sees and excites a mode that its manifold has set aside."""


class InfeasibleError(StabilizationError):
    """No stabilizing controller was found that meets the limits.

    Attributes
    ----------
    design : Design or None
        The nearest design that was found, which breaks them.

    See Also
    --------
    StabilizationError, LimitReport

    Examples
    --------
    >>> try:
    ...     stabman.design_lqr(stabman.Plant(1, 1), 1, 1, bounds=(0, 2), margin=5)
    ... except stabman.InfeasibleError as error:
    ...     print(error.design.gain)
    [[2.]]
    """

    def __init__(self, message: str, design: stabman.Design | None = None) -> None:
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
