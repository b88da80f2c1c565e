"""NumPy's .npz files. Nothing is ever unpickled."""

import zipfile
from functools import partial
from pathlib import Path

import numpy as np
from numpy.lib import format as npy

from ...checks import Array
from ...errors import InputError
from .contents import Contents, Variable


def read_npz(path: Path) -> Contents:
    """The arrays, listed from their headers."""
    contents = Contents(workspace=True)
    with zipfile.ZipFile(path) as archive:
        for member in (name for name in archive.namelist() if name.endswith(".npy")):
            with archive.open(member) as file:
                version = npy.read_magic(file)[0]
                header = npy.read_array_header_1_0 if version == 1 else npy.read_array_header_2_0
                shape, _, dtype = header(file)
            contents.groups[""][member[:-4]] = Variable(shape, partial(_read, path, member, dtype))
    return contents


def _read(path: Path, member: str, dtype: np.dtype) -> Array:
    if dtype.hasobject:
        raise InputError(
            f"{member[:-4]} is stored as a pickled object, which is never loaded; save plain arrays, and "
            "sparse matrices with scipy.io.savemat"
        )
    if dtype.kind not in "biufc":
        raise InputError(f"{member[:-4]} has entries of type {dtype}; expected real numbers")
    with zipfile.ZipFile(path) as archive, archive.open(member) as file:
        return npy.read_array(file, allow_pickle=False)
