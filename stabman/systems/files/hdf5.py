"""HDF5 files: plain ones, and MATLAB's of version 7.3, in which every array is transposed."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse

from ...checks import Array, Matrix, import_extra
from ...errors import InputError
from .contents import Contents, Variable, dotted

if TYPE_CHECKING:
    import h5py

#: Structs are followed this deep; hard links can form a cycle.
MAX_DEPTH = 8
INTEGERS = {f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}
NUMERIC = {"double", "single", "logical", *INTEGERS}


def read_hdf5(source: Path) -> Contents:
    """The loose variables, and the fields of each struct or group."""
    with source.open("rb") as file:
        is_matlab = file.read(6) == b"MATLAB"
    reader = _Reader(source, is_matlab)
    with reader.open() as file:
        reader.collect(file, "")
    if not is_matlab:
        for variables in reader.contents.groups.values():
            _require_rows_first(variables)
    return reader.contents


def unpacked_hdf5_size(source: Path) -> int:
    """The bytes of all the datasets."""
    sizes: list[int] = []
    with _Reader(source, is_matlab=True).open() as file:
        file.visititems(lambda name, item: sizes.append(getattr(item, "nbytes", 0)))
    return sum(sizes)


def _require_rows_first(variables: dict[str, Variable]) -> None:
    """MATLAB's h5write and Julia store arrays transposed without saying so. Only B's shape can show it."""
    shapes = {name.upper(): variable.shape for name, variable in variables.items()}
    A = shapes.get("A", ())
    B = shapes.get("B", ())
    if len(A) == len(B) == 2 and B[0] != A[0] == B[1]:
        raise InputError(
            f"B has shape {B} beside {A[0]} states, so all the arrays may be stored transposed; store B "
            "with a row for each state, and the others in the same way"
        )


class _Reader:
    def __init__(self, source: Path, is_matlab: bool) -> None:
        self._h5py = import_extra("h5py", "hdf5", "An HDF5 or MATLAB v7.3 file")
        self._source = source
        self._is_matlab = is_matlab
        self.contents = Contents(workspace=True)

    def open(self) -> "h5py.File":
        return self._h5py.File(self._source, "r")

    def collect(self, group: "h5py.Group", label: str) -> None:
        for name in group:
            # MATLAB's own tables are passed over, and so are links that lead out of the file.
            if not name.startswith("#") and isinstance(group.get(name, getlink=True), self._h5py.HardLink):
                self._add(group[name], dotted(label, name))

    def _add(self, item: "h5py.Group | h5py.Dataset", path: str) -> None:
        contents = self.contents
        kind = item.attrs.get("MATLAB_class", b"double")
        kind = kind.decode() if isinstance(kind, bytes) else str(kind)
        is_empty = item.attrs.get("MATLAB_empty", 0)
        is_dataset = isinstance(item, self._h5py.Dataset)
        if "MATLAB_sparse" in item.attrs:
            shape = int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1
            stored = max(part.size for part in item.values())
            contents.add(path, Variable(shape, partial(self._sparse, item.name, shape), stored))
        elif is_dataset and kind in NUMERIC and (is_empty or item.shape is None):
            contents.add(path, Variable((0, 0), partial(np.zeros, (0, 0))))
        elif is_dataset and kind in NUMERIC:
            transposed = self._is_matlab or "MATLAB_class" in item.attrs
            shape = item.shape[::-1] if transposed else item.shape
            contents.add(path, Variable(shape, partial(self._dense, item.name, transposed)))
        elif not is_dataset and kind in ("struct", "double") and path.count(".") < MAX_DEPTH:
            contents.add(path, Variable.unreadable(path, "struct"))
            self.collect(item, path)
        elif not is_empty:
            contents.add(path, Variable.unreadable(path, f"MATLAB {kind}"))
            if kind not in ("char", "cell", "struct"):
                contents.objects[path] = kind

    def _dense(self, name: str, transposed: bool) -> Array:
        with self.open() as file:
            values = _numbers(file[name])
            if file[name].attrs.get("MATLAB_class") == b"logical":
                values = values.astype(bool)
        return values.T if transposed else values

    def _sparse(self, name: str, shape: tuple[int, int]) -> Matrix:
        with self.open() as file:
            group = file[name]
            if "data" not in group:
                return scipy.sparse.csc_array(shape)
            parts = tuple(_numbers(group[part]).ravel() for part in ("data", "ir", "jc"))
        return scipy.sparse.csc_array(parts, shape=shape)


def _numbers(dataset: "h5py.Dataset") -> Array:
    if dataset.external or dataset.is_virtual:
        raise InputError(
            f"{dataset.name} keeps its data in another file, which is never opened; "
            "save the arrays in this file itself"
        )
    values = np.asarray(dataset[()])
    return values["real"] + 1j * values["imag"] if values.dtype.names else values
