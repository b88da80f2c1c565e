"""MATLAB files of version 7.3, which are HDF5 files with every array transposed."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from ...checks import import_extra
from .contents import Contents, Variable

NUMERIC = {
    "double",
    "single",
    "logical",
    *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)),
}


def read_hdf5(path: Path) -> Contents:
    """The loose variables, and the fields of each struct."""
    h5py, contents = import_extra("h5py", "hdf5", "A MATLAB v7.3 file"), Contents()

    def collect(group: Any, label: str) -> None:
        for name in group:
            if name.startswith("#") or not isinstance(group.get(name, getlink=True), h5py.HardLink):
                continue  # MATLAB's own tables, and links that lead out of the file
            item = group[name]
            kind = item.attrs.get("MATLAB_class", b"double")
            kind = kind.decode() if isinstance(kind, bytes) else str(kind)
            if "MATLAB_sparse" in item.attrs:
                shape, stored = (
                    (int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1),
                    max(part.size for part in item.values()),
                )
                contents.groups[label][name] = Variable(shape, partial(read, item.name, shape), stored)
            elif isinstance(item, h5py.Dataset) and kind in NUMERIC:
                shape = (0, 0) if item.attrs.get("MATLAB_empty", 0) else item.shape[::-1]
                contents.groups[label][name] = Variable(shape, partial(read, item.name, shape))
            elif isinstance(item, h5py.Group) and not label and kind in ("struct", "double"):
                contents.groups[name] = {}
                collect(item, name)
            else:
                contents.objects[name] = kind if kind in ("char", "cell", "struct") else f"{kind} object"

    def read(name: str, shape: tuple[int, ...]) -> Any:
        with h5py.File(path, "r") as file:
            item = file[name]
            if 0 in shape:
                return np.zeros(shape)
            if isinstance(item, h5py.Dataset):
                return _numbers(item).T
            if "data" not in item:
                return scipy.sparse.csc_array(shape)
            return scipy.sparse.csc_array(
                (_numbers(item["data"]).ravel(), item["ir"][()].ravel(), item["jc"][()].ravel()), shape=shape
            )

    with h5py.File(path, "r") as file:
        collect(file, "")
    return contents


def _numbers(dataset: Any) -> Any:
    values = np.asarray(dataset[()])
    return values["real"] + 1j * values["imag"] if values.dtype.names else values
