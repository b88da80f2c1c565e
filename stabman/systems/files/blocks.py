"""A plant from a group of variables, by their names."""

import re

import numpy as np
import scipy.sparse

from ...checks import Matrix, MatrixLike, OptionalMatrix, as_array
from ...errors import InputError, warn
from ..matrices import sparse_matrix
from ..plant import Plant
from .contents import NAMES, Contents, Variable, dotted, is_block_name
from .objects import delay_error, sample_time

#: For each D block, the matrices that give its rows and its columns.
SIDES = {"D": ("C", "B"), "D11": ("C1", "B1"), "D12": ("C1", "B"), "D21": ("C", "B1")}


def plant_of_group(contents: Contents, group: str, dt: float | bool | None) -> Plant:
    """The plant whose matrices are the variables of a group. `dt` overrides the file's."""
    variables, loose = contents.groups[group], contents.groups[""]
    for name, variable in variables.items():
        if re.fullmatch(r"(?i)(in|input|out|output|io|internal|iodelay)_?(delay|matrix)s?", name):
            variable.require_within_limits(name)
            if 0 not in variable.shape and as_array(name, variable.read()).any():
                raise delay_error(dotted(group, name))
    if not any(
        name.lower() in NAMES["dt"] for name in variables
    ):  # the sample time may lie beside the struct
        variables = variables | {name: v for name, v in loose.items() if name.lower() in NAMES["dt"]}
    strays = _strays(
        variables, set(loose) - set(contents.groups[group] if group else ()) if contents.workspace else set()
    )
    found = {
        block: {name: v for name, v in variables.items() if name.lower() in names and name not in strays}
        for block, names in NAMES.items()
    }
    for named in found.values():
        for name, variable in named.items():
            variable.require_within_limits(name)
    blocks: dict[str, OptionalMatrix] = {}
    for block in ("A", "E", "B1", "C1", "B", "C", "D11", "D12", "D21", "D"):
        values = {name: _upright(block, X, blocks) for name, X in _read(found[block]).items()}
        blocks[block] = _single(block, values, blocks, contents)
        if block in ("A", "B") and blocks[block] is None:
            raise InputError(f"{block} is missing or empty, and a plant needs it; {contents.listing()}")
    plant = Plant(**blocks, dt=_sample_time(found["dt"], contents) if dt is None else dt)
    for name in strays:
        block = next(block for block, names in NAMES.items() if name.lower() in names)
        if (
            not found[block]
            and (block != "dt" or dt is None)
            and _would_fit(plant, block, variables[name].shape)
        ):
            warn(
                f"{name} is taken for another variable, as the matrices are named in upper case. "
                f"If it is the plant's, name it {'Ts' if block == 'dt' else name.upper()}"
            )
    return plant


def _strays(variables: dict[str, Variable], workspace: set[str]) -> list[str]:
    """The lower-case names that are other variables, where the matrices have upper-case ones."""
    if "A" not in variables or not {"B", "B2"} & set(variables):
        return []
    return [
        name
        for name in variables
        if name.islower() and name != "dt" and is_block_name(name) and name in workspace
    ]


def _would_fit(plant: Plant, block: str, shape: tuple[int, ...]) -> bool:
    n, sizes = plant.n_states, sorted([*shape, 1, 1][: max(len(shape), 2)])
    if block in ("B1", "C", "C1"):
        return n in sizes
    return sizes == sorted(
        (1, 1) if block == "dt" else (n, n) if block == "E" else np.shape(getattr(plant, block))
    )


def _read(variables: dict[str, Variable]) -> dict[str, Matrix]:
    values = {name: _matrix(name, v.read()) for name, v in variables.items() if 0 not in v.shape}
    return {name: X for name, X in values.items() if 0 not in X.shape}


def _sample_time(variables: dict[str, Variable], contents: Contents) -> float | bool:
    if (value := _single("dt", values := _read(variables), {}, contents)) is None:
        return 0.0
    if value.shape != (1, 1):
        raise InputError(f"{' and '.join(values)} has shape {value.shape}; expected one sample time")
    logical = all(getattr(variables[name].read(), "dtype", None) == np.dtype(bool) for name in values)
    return sample_time(bool(value[0, 0]) if logical else value[0, 0])


def _matrix(name: str, value: MatrixLike) -> OptionalMatrix:
    if not scipy.sparse.issparse(value):
        return np.atleast_2d(as_array(name, value))
    if isinstance(value, scipy.sparse.csc_array | scipy.sparse.csc_matrix):
        value.check_format(full_check=True)  # indices out of range would crash SciPy later
    return sparse_matrix(name, value)


def _upright(block: str, X: OptionalMatrix, blocks: dict[str, OptionalMatrix]) -> OptionalMatrix:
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


def _single(
    block: str, values: dict[str, OptionalMatrix], blocks: dict[str, OptionalMatrix], contents: Contents
) -> OptionalMatrix:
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


def _is_assembled(X: OptionalMatrix, layout: list[list[OptionalMatrix]]) -> bool:
    try:
        return _equal(
            X,
            scipy.sparse.block_array(
                [[M if M is None else scipy.sparse.csc_array(M) for M in row] for row in layout]
            ),
        )
    except ValueError:
        return False


def _equal(X: OptionalMatrix, Y: OptionalMatrix) -> bool:
    return X is Y or (X.shape == Y.shape and not (scipy.sparse.csc_array(X) != scipy.sparse.csc_array(Y)).nnz)
