"""What a file holds, as far as can be told before any array is read."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ...checks import MAX_ENTRIES, Array, MatrixLike
from ...errors import InputError, warn
from ..matrices import MAX_SPARSE_STATES, require_few_dense_states

#: The maximum number of names in a message.
MAX_LISTED = 60


@dataclass(frozen=True)
class Variable:
    """An array's declared shape, and how to read it.

    `stored` counts the entries of a sparse one. The shape is ``()`` where the file's own size bounds it.
    """

    shape: tuple[int, ...]
    read: Callable[[], MatrixLike]
    stored: int | None = None

    @classmethod
    def unreadable(cls, name: str, kind: str) -> "Variable":
        """Something that is no array of numbers. That is an error only if the plant needs it."""

        def refuse() -> Array:
            raise InputError(f"{name} is a {kind}; expected an array of real numbers")

        return cls((), refuse)

    def require_within_limits(self, name: str) -> None:
        """Refuse an array that is too large to read."""
        if self.stored is None and name.lower() in ("a", "e"):
            require_few_dense_states(name, self.shape)
        entries = math.prod(self.shape) if self.stored is None else self.stored
        if entries > MAX_ENTRIES or max(self.shape, default=0) > MAX_SPARSE_STATES:
            raise InputError(
                f"{name} is declared with shape {self.shape} and {entries} entries; the limits are "
                f"{MAX_SPARSE_STATES} rows or columns and {MAX_ENTRIES} entries"
            )


@dataclass
class Contents:
    """Variables by name, in groups: "" for the loose ones, and a dotted path for each struct.

    `objects` has the class of each MATLAB object, and `others` says what else was passed over.
    """

    groups: dict[str, dict[str, Variable]] = field(default_factory=lambda: {"": {}})
    objects: dict[str, str] = field(default_factory=dict)
    others: dict[str, str] = field(default_factory=dict)
    #: Whether the loose variables are a saved workspace, in which `d` need have nothing to do with `D`.
    workspace: bool = False

    def add(self, path: str, variable: Variable) -> None:
        """Enter a variable under its dotted path."""
        group, _, name = path.rpartition(".")
        self.groups.setdefault(group, {})[name] = variable

    def add_model(self, A: Array, B: Array, C: Array, D: Array) -> None:
        """Enter the matrices of a linearization, which may lack inputs or outputs."""
        if not B.size:
            warn("the model has no inputs, so its B is one column of zeros")
            B = np.zeros((len(A), 1))
        for name, X in zip("ABCD", (A, B, C, D), strict=True):
            self.add(name, Variable(X.shape, X.copy))

    def add_file(self, title: str, variable: Variable) -> None:
        """Enter a file or a sheet by its title."""
        prefix, name = group_and_name(title)
        group = self.groups.setdefault(prefix, {})
        if name in group and is_block_name(name):
            raise InputError(f"there are two files or sheets for {name}; keep one")
        group[name] = variable

    def listing(self) -> str:
        """The names, for a message."""
        names = [dotted(group, name) for group, found in self.groups.items() for name in found]
        names = [name for name in names if name not in self.groups and name not in self.objects]
        names += [
            f"{name} (a MATLAB {kind})" if kind else name
            for name, kind in (self.objects | self.others).items()
        ]
        if len(names) > MAX_LISTED:
            names[MAX_LISTED:] = ["..."]
        return f"the variables found are: {', '.join(names) or 'none'}"


#: Each block's names in lower case. Of two, the first may also be the block matrix over w and u, or z and y.
NAMES: dict[str, tuple[str, ...]] = {
    "B": ("b", "b2"),
    "C": ("c", "c2"),
    "D": ("d", "d22"),
    "dt": ("ts", "dt", "tsam", "sampletime", "sample_time"),
    **{name: (name.lower(),) for name in ("A", "E", "B1", "C1", "D11", "D12", "D21")},
}


def is_block_name(name: str) -> bool:
    """Whether a variable of this name could be part of a plant."""
    return any(name.lower() in names for names in NAMES.values())


def group_and_name(title: str) -> tuple[str, str]:
    """Split a title such as ``A``, ``rail_A`` or ``A matrix`` into a group's name, which is the prefix, and a
    matrix's.
    """
    *prefix, name = re.split(r"[._ -]+", re.sub(r"(?i)[._ -]?matrix[._ -]?", " ", title).strip())
    return "_".join(prefix), name


def dotted(group: str, name: str) -> str:
    """The path of a variable."""
    return f"{group}.{name}" if group else name
