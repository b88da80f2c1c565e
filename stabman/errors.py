"""The exceptions that stabman raises."""


class StabmanError(Exception):
    """The base of every error that stabman raises."""


class InputError(StabmanError, ValueError):
    """An argument is malformed, or asks for something that is not defined."""


class NotStabilizingError(StabmanError, ValueError):
    """A gain that had to stabilize the plant does not."""


class StabilizationError(StabmanError, RuntimeError):
    """No stabilizing gain exists, or none was found."""
