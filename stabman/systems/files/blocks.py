"""A plant from a group of variables, by their names."""

import math
import re
from dataclasses import replace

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
#: Each block is laid and checked by those before it.
READING_ORDER = ("A", "E", "B1", "C1", "B", "C", "D11", "D12", "D21", "D")
_DELAY = re.compile(r"(in|input|out|output|io|internal|iodelay)_?(delay|matrix)s?", re.IGNORECASE)


def plant_of_group(contents: Contents, group: str, dt: float | bool | None) -> Plant:
    """The plant whose matrices are the variables of a group. `dt` overrides the file's."""
    variables = contents.groups[group]
    _require_no_delay(group, variables)
    loose = contents.groups[""]
    in_workspace = set(loose) - set(variables) if group else set(loose)
    if not any(name.lower() in NAMES["dt"] for name in variables):  # it may lie beside the struct
        variables = variables | {name: each for name, each in loose.items() if name.lower() in NAMES["dt"]}
    strays = _strays(variables, in_workspace) if contents.workspace else []

    found: dict[str, dict[str, Variable]] = {block: {} for block in NAMES}
    for name, variable in variables.items():
        if is_block_name(name) and name not in strays:
            variable.require_within_limits(name)
            found[_block_of(name)][name] = variable
    blocks: dict[str, OptionalMatrix] = {}
    for block in READING_ORDER:
        values = {name: _upright(block, X, blocks) for name, X in _read(found[block]).items()}
        if contents.workspace and not group:
            values = {name: X for name, X in values.items() if _belongs(name, X, blocks, loose)}
        blocks[block] = _single(block, values, blocks, contents)
        if block in ("A", "B") and blocks[block] is None:
            raise InputError(f"{block} is missing or empty, and a plant needs it; {contents.listing()}")
    plant = Plant(**blocks, dt=_sample_time(found["dt"], contents) if dt is None else dt)

    for name in strays:
        block = _block_of(name)
        is_given = bool(found[block]) or (block == "dt" and dt is not None)
        if not is_given and _would_fit(plant, block, variables[name].shape):
            warn(
                f"{name} is taken for another variable, as the matrices are named in upper case. "
                f"If it is the plant's, name it {'Ts' if block == 'dt' else name.upper()}"
            )
    return plant


def _block_of(name: str) -> str:
    return next(block for block, names in NAMES.items() if name.lower() in names)


def _require_no_delay(group: str, variables: dict[str, Variable]) -> None:
    for name, variable in variables.items():
        if _DELAY.fullmatch(name):
            variable.require_within_limits(name)
            if 0 not in variable.shape and as_array(name, variable.read()).any():
                raise delay_error(dotted(group, name))


def _strays(variables: dict[str, Variable], in_workspace: set[str]) -> list[str]:
    """The lower-case names that are other variables, where the matrices have upper-case ones."""
    if "A" not in variables or not {"B", "B2"} & set(variables):
        return []
    lower_case = [name for name in variables if name.islower() and name != "dt"]
    return [name for name in lower_case if is_block_name(name) and name in in_workspace]


def _belongs(
    name: str, X: OptionalMatrix, blocks: dict[str, OptionalMatrix], loose: dict[str, Variable]
) -> bool:
    """Whether a matrix of a workspace is the plant's. C, D and E are also the names of damping and moduli."""
    if X is None or name not in ("C", "D", "E") or all(map(is_block_name, loose)):
        return True
    n = blocks["A"].shape[0]
    if name == "D":
        if "D22" in loose or "B2" in loose or "C2" in loose:
            return True  # it may be the block matrix over both channels
        outputs = n if blocks["C"] is None else blocks["C"].shape[0]
        fits = X.shape == (outputs, blocks["B"].shape[1])
    else:
        fits = X.shape[1] == n and (name == "C" or X.shape[0] == n)
    sizes = [math.prod(loose[other].shape) for other in "MK" if other in loose]
    may_be_damping = name != "E" and sizes == [math.prod(X.shape)] * 2
    if fits and may_be_damping:
        warn(f"{name} is read as the plant's, and beside M and K it may be the damping; if so, rename it")
    elif not fits and not may_be_damping:
        warn(f"{name} is left out, as its shape {X.shape} does not fit the plant's other matrices")
    return fits


def with_shared_suffix(contents: Contents) -> Contents:
    """The contents with ``A_d`` and ``B_d`` as A and B, if there is no plant, and one such suffix."""
    loose = contents.groups[""]
    has_plant = any("a" in map(str.lower, group) for group in contents.groups.values())
    suffixes = [name[1:] for name in loose if name.startswith("A") and f"B{name[1:]}" in loose]
    if has_plant or contents.objects or len(suffixes) != 1:
        return contents
    (suffix,) = suffixes
    named = {name: name.removesuffix(suffix) for name in loose if is_block_name(name.removesuffix(suffix))}
    others = {name: each for name, each in loose.items() if named.get(name, name) == name}
    renamed = {plain: loose[name] for name, plain in named.items() if plain != name}
    return replace(contents, groups=contents.groups | {"": others | renamed})


def _would_fit(plant: Plant, block: str, shape: tuple[int, ...]) -> bool:
    sizes = sorted([*shape, 1, 1][: max(len(shape), 2)])
    n = plant.n_states
    if block in ("B1", "C", "C1"):
        return n in sizes
    expected = {"dt": (1, 1), "E": (n, n)}.get(block) or np.shape(getattr(plant, block))
    return sizes == sorted(expected)


def _read(variables: dict[str, Variable]) -> dict[str, Matrix]:
    values = {name: _matrix(name, v.read()) for name, v in variables.items() if 0 not in v.shape}
    return {name: X for name, X in values.items() if 0 not in X.shape}


def _sample_time(variables: dict[str, Variable], contents: Contents) -> float | bool:
    values = _read(variables)
    value = _single("dt", values, {}, contents)
    if value is None:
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
        # Beside B2, a B may be the whole of [B1, B2].
        if block == "B":
            layout = [[blocks["B1"], part]]
        elif block == "C":
            layout = [[blocks["C1"]], [part]]
        else:
            layout = [[blocks["D11"], blocks["D12"]], [blocks["D21"], part]]
        values = {name: X for name, X in values.items() if X is part or not _is_assembled(X, layout)}
    first = next(iter(values.values()), None)
    if not all(_equal(first, other) for other in values.values()):
        raise InputError(
            f"{' and '.join(values)} differ, and either could be {block}; keep one; {contents.listing()}"
        )
    return first


def _is_assembled(X: OptionalMatrix, layout: list[list[OptionalMatrix]]) -> bool:
    parts = [[M if M is None else scipy.sparse.csc_array(M) for M in row] for row in layout]
    try:
        return _equal(X, scipy.sparse.block_array(parts))
    except ValueError:
        return False


def _equal(X: OptionalMatrix, Y: OptionalMatrix) -> bool:
    return X is Y or (X.shape == Y.shape and not (scipy.sparse.csc_array(X) != scipy.sparse.csc_array(Y)).nnz)
