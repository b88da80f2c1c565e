"""What a file holds, as far as can be told before any array is read."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from ...errors import InputError
from ..matrices import MOST_ENTRIES, MOST_SPARSE_STATES


@dataclass(frozen=True)
class Variable:
    """An array's declared shape, and how to read it. `stored` counts the entries of a sparse one."""

    shape: tuple[int, ...]
    read: Callable[[], Any]
    stored: int | None = None

    def require_within_limits(self, name: str) -> None:
        """Refuse an array that is too large to read."""
        entries = math.prod(self.shape) if self.stored is None else self.stored
        if entries > MOST_ENTRIES or max(self.shape, default=0) > MOST_SPARSE_STATES:
            raise InputError(
                f"{name} is declared with shape {self.shape} and {entries} entries; the limits are "
                f"{MOST_SPARSE_STATES} rows or columns and {MOST_ENTRIES} entries"
            )


@dataclass
class Contents:
    """Variables by name, in groups: "" for the loose ones, and one for each struct.

    `objects` has the kind of each variable that is no array.
    """

    groups: dict[str, dict[str, Variable]] = field(default_factory=lambda: {"": {}})
    objects: dict[str, str] = field(default_factory=dict)

    def listing(self) -> str:
        """The names, for a message."""
        names = [
            f"{group}.{name}" if group else name for group, found in self.groups.items() for name in found
        ]
        names += [f"{name} (a MATLAB {kind})" for name, kind in self.objects.items()]
        return (
            "the variables found are: "
            + (", ".join(names[:60]) or "none")
            + (", ..." if len(names) > 60 else "")
        )
