"""MATLAB files of version 7.3, which are HDF5 files with every array transposed."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from ...checks import import_extra
from ...errors import InputError
from .contents import Contents, Variable, dotted

#: Structs are followed this deep; hard links can form a cycle.
MOST_DEPTH = 8
NUMERIC = {
    "double",
    "single",
    "logical",
    *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)),
}


def read_hdf5(source: Path) -> Contents:
    """The loose variables, and the fields of each struct."""
    h5py, contents = import_extra("h5py", "hdf5", "A MATLAB v7.3 file"), Contents(workspace=True)

    def collect(group: Any, label: str) -> None:
        for name in group:
            if name.startswith("#") or not isinstance(group.get(name, getlink=True), h5py.HardLink):
                continue  # MATLAB's own tables, and links that lead out of the file
            item, path = group[name], dotted(label, name)
            kind = item.attrs.get("MATLAB_class", b"double")
            kind = kind.decode() if isinstance(kind, bytes) else str(kind)
            if "MATLAB_sparse" in item.attrs:
                shape, stored = (
                    (int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1),
                    max(part.size for part in item.values()),
                )
                contents.add(path, Variable(shape, partial(read, item.name, shape), stored))
            elif isinstance(item, h5py.Dataset) and kind in NUMERIC:
                shape = (0, 0) if item.attrs.get("MATLAB_empty", 0) else item.shape[::-1]
                contents.add(path, Variable(shape, partial(read, item.name, shape)))
            elif (
                isinstance(item, h5py.Group) and kind in ("struct", "double") and path.count(".") < MOST_DEPTH
            ):
                contents.add(path, Variable.unreadable(path, "struct"))
                collect(item, path)
            elif not item.attrs.get("MATLAB_empty", 0):
                contents.add(path, Variable.unreadable(path, f"MATLAB {kind}"))
                if kind not in ("char", "cell", "struct"):
                    contents.objects[path] = kind

    def read(name: str, shape: tuple[int, ...]) -> Any:
        with h5py.File(source, "r") as file:
            item = file[name]
            if 0 in shape:
                return np.zeros(shape)
            if isinstance(item, h5py.Dataset):
                return (
                    _numbers(item).T.astype(bool)
                    if item.attrs.get("MATLAB_class") == b"logical"
                    else _numbers(item).T
                )
            if "data" not in item:
                return scipy.sparse.csc_array(shape)
            return scipy.sparse.csc_array(
                (_numbers(item["data"]).ravel(), item["ir"][()].ravel(), item["jc"][()].ravel()), shape=shape
            )

    with h5py.File(source, "r") as file:
        collect(file, "")
    return contents


def _numbers(dataset: Any) -> Any:
    if dataset.external or dataset.is_virtual:
        raise InputError(f"{dataset.name} keeps its data in another file, which is never opened")
    values = np.asarray(dataset[()])
    return values["real"] + 1j * values["imag"] if values.dtype.names else values


def unpacked_hdf5_size(source: Path) -> int:
    """The bytes of all the datasets."""
    sizes: list[int] = []
    with import_extra("h5py", "hdf5", "A MATLAB v7.3 file").File(source, "r") as file:
        file.visititems(lambda name, item: sizes.append(getattr(item, "nbytes", 0)))
    return sum(sizes)
