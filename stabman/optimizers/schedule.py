"""Step sizes that may depend on the iteration."""

from collections.abc import Callable

from ..checks import as_positive

Schedule = float | Callable[[int], float]


def as_schedule(name: str, schedule: Schedule) -> Schedule:
    """A checked number, or the function as it is."""
    return schedule if callable(schedule) else as_positive(name, schedule)


def value_at(name: str, schedule: Schedule, iteration: int) -> float:
    """The value for the step that leaves this iteration; the first is 0."""
    if callable(schedule):
        return as_positive(f"{name}({iteration})", schedule(iteration), zero=True)
    return schedule
