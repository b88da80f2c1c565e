"""A plant from the variables of a file."""

import os
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from ...checks import as_array
from ...errors import InputError
from ..matrices import require_few_dense_states, sparse_matrix
from ..plant import Plant
from .contents import Contents, Variable
from .npz import read_npz

#: Each block's names in lower case. Of two, the first may also be the block matrix over w and u, or z and y.
NAMES: dict[str, tuple[str, ...]] = {
    "B": ("b", "b2"),
    "C": ("c", "c2"),
    "D": ("d", "d22"),
    "dt": ("ts", "dt"),
}
NAMES |= {name: (name.lower(),) for name in ("A", "E", "B1", "C1", "D11", "D12", "D21")}
#: For each D block, the matrices that give its rows and its columns.
SIDES = {"D": ("C", "B"), "D11": ("C1", "B1"), "D12": ("C1", "B"), "D21": ("C", "B1")}

HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


class MissingFile(InputError, FileNotFoundError):
    """There is nothing at a path."""


def load_plant(path: str | os.PathLike, *, dt: float | bool | None = None) -> Plant:
    """The plant in a MATLAB file, a ``.npz`` file, or a folder of Matrix Market files.

    The matrices are loose variables or the fields of one struct, named as the arguments of `Plant` in
    any letter case; B2, C2 and D22 stand for B, C and D. Other variables are ignored.

    Parameters
    ----------
    dt : float or True, optional
        It overrides the file's ``Ts`` or ``dt``. Without either the plant is in continuous time.

    Examples
    --------
    >>> np.savez("plant.npz", A=[[1, 1], [0, 1]], B=[0, 1], Ts=0.1)
    >>> stabman.load_plant("plant.npz")
    Plant(states=2, controls=1, measurements=2, dt=0.1)
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be a file or folder name, not {type(path).__name__}")
    path = Path(path).expanduser()
    if not path.exists():
        raise MissingFile(f"there is no file or folder {path}")
    from scipy.io.matlab import MatReadError  # scipy.io is slow to import

    try:
        return _plant(_contents(path), dt)
    except InputError as error:
        raise InputError(f"{path.name}: {error}") from None
    except PermissionError:
        raise
    except (
        OSError,
        ValueError,
        TypeError,
        LookupError,
        EOFError,
        OverflowError,
        MatReadError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise InputError(
            f"{path.name} is truncated or damaged, or is not a MATLAB, .npz or Matrix Market file: {error}"
        ) from error


def _contents(path: Path) -> Contents:
    """A file's first bytes tell its format, whatever its name."""
    from . import hdf5, market, matlab

    if path.is_dir():
        return market.read_market(path)
    with path.open("rb") as file:
        head = file.read(520)
    if head.startswith(b"PK"):
        return read_npz(path)
    if head.startswith(b"MATLAB 7.3") or head[512:] == HDF5_SIGNATURE:
        return hdf5.read_hdf5(path)
    if head.lower().startswith(b"%%matrixmarket"):
        raise InputError(
            "a Matrix Market file holds one matrix; give the folder that has A, B and the others"
        )
    return matlab.read_matlab(path)


def _plant(contents: Contents, dt: float | bool | None) -> Plant:
    variables = _candidate(contents)
    found = {
        block: {name: v for name, v in variables.items() if name.lower() in names}
        for block, names in NAMES.items()
    }
    if not found["dt"]:  # the sample time may lie beside the struct
        found["dt"] = {name: v for name, v in contents.groups[""].items() if name.lower() in NAMES["dt"]}
    for block, named in found.items():
        for name, variable in named.items():
            if block in ("A", "E") and variable.stored is None:
                require_few_dense_states(name, variable.shape)
            variable.require_within_limits(name)
    blocks: dict[str, Any] = {}
    for block in ("A", "E", "B1", "C1", "B", "C", "D11", "D12", "D21", "D", "dt"):
        values = {
            name: _matrix(name, v.read())
            for name, v in found[block].items()
            if 0 not in v.shape and (block != "dt" or dt is None)
        }
        blocks[block] = _single(
            block, {name: _upright(block, X, blocks) for name, X in values.items()}, blocks, contents
        )
        if block in ("A", "B") and blocks[block] is None:
            raise InputError(f"{block} is missing or empty, and a plant needs it; {contents.listing()}")
    stated = blocks.pop("dt")
    return Plant(**blocks, dt=_sample_time(stated, found["dt"]) if dt is None else dt)


def _candidate(contents: Contents) -> dict[str, Variable]:
    """The one group that has a plant. One with an A alone counts only if there is no better."""
    names = {group: {name.lower() for name in variables} for group, variables in contents.groups.items()}
    with_A = [group for group in names if "a" in names[group]]
    groups = [group for group in with_A if names[group] & set(NAMES["B"])] or with_A
    if len(groups) == 1:
        return contents.groups[groups[0]]
    if groups:
        labels = " and ".join(group or "the loose variables" for group in groups)
        raise InputError(
            f"there is more than one plant, in {labels}; keep one to a file; {contents.listing()}"
        )
    advice = ""
    if any("object" in kind for kind in contents.objects.values()):
        advice = (
            ". An ss object cannot be read: in MATLAB, run "
            "[A, B, C, D] = ssdata(sys); Ts = sys.Ts; save plant.mat A B C D Ts"
        )
    raise InputError(f"there is no plant, which needs an A and a B; {contents.listing()}{advice}")


def _matrix(name: str, value: Any) -> Any:
    if not scipy.sparse.issparse(value):
        return np.atleast_2d(as_array(name, value))
    if value.format == "csc":
        value.check_format(full_check=True)  # indices out of range would crash SciPy later
    return sparse_matrix(name, value)


def _upright(block: str, X: Any, blocks: dict[str, Any]) -> Any:
    """A vector laid the way that fits; None for a D block that is a scalar 0, or zeros without a channel."""
    if block in SIDES:
        output, source = (blocks[side] for side in SIDES[block])
        if not abs(X).max() and (X.shape == (1, 1) or source is None or output is None):
            return None
        fits = X.shape[0] == (blocks["A"] if output is None else output).shape[0]
    elif block[0] in "BC":
        fits = X.shape["BC".index(block[0])] == blocks["A"].shape[0]
    else:
        return X
    return X.T if min(X.shape) == 1 and X.ndim == 2 and not fits else X


def _single(block: str, values: dict[str, Any], blocks: dict[str, Any], contents: Contents) -> Any:
    """The one value of a block that may be there under several names."""
    values = {name: X for name, X in values.items() if X is not None}
    part = next((X for name, X in values.items() if name.lower() in ("b2", "c2", "d22")), None)
    if part is not None:
        layout = {"B": [[blocks["B1"], part]], "C": [[blocks["C1"]], [part]]}.get(block) or [
            [blocks["D11"], blocks["D12"]],
            [blocks["D21"], part],
        ]
        values = {name: X for name, X in values.items() if X is part or not _is_assembled(X, layout)}
    first = next(iter(values.values()), None)
    if not all(_equal(first, other) for other in values.values()):
        raise InputError(
            f"{' and '.join(values)} differ, and either could be {block}; keep one; {contents.listing()}"
        )
    return first


def _is_assembled(X: Any, layout: list[list[Any]]) -> bool:
    try:
        return _equal(
            X,
            scipy.sparse.block_array(
                [[M if M is None else scipy.sparse.csc_array(M) for M in row] for row in layout]
            ),
        )
    except ValueError:
        return False


def _equal(X: Any, Y: Any) -> bool:
    return X is Y or (X.shape == Y.shape and not (scipy.sparse.csc_array(X) != scipy.sparse.csc_array(Y)).nnz)


def _sample_time(value: Any, variables: dict[str, Variable]) -> float | bool:
    if value is None:
        return 0.0
    if value.shape != (1, 1):
        raise InputError(f"{' and '.join(variables)} has shape {value.shape}; expected one sample time")
    logical = all(variable.read().dtype == bool for variable in variables.values())
    return (
        True if value[0, 0] == -1 or (logical and value[0, 0]) else float(value[0, 0])
    )  # -1 is MATLAB's "unspecified"
