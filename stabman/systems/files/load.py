"""A plant from the variables of a file."""

from __future__ import annotations

import csv
import os
import re
import struct
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import cast

from ...checks import Array
from ...errors import InputError
from ..plant import Plant
from .blocks import plant_of_group, with_shared_suffix
from .contents import NAMES, Contents
from .folder import read_folder
from .hdf5 import read_hdf5, unpacked_hdf5_size
from .json_file import is_json, read_json
from .npz import read_npz
from .objects import MODELS, model_of, object_data
from .octave import is_octave, read_octave
from .tables.matrix import add_matrices
from .tables.workbook import is_workbook, read_sheet, sheet_names
from .text import TooLarge, start_of
from .tools.dymola import dymola_model, is_dymola
from .tools.openfast import is_openfast, read_openfast

HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


class MissingFile(InputError, FileNotFoundError):
    """There is nothing at a path."""


def load_plant(
    path: str | os.PathLike, *, dt: float | bool | None = None, variable: str | None = None
) -> Plant:
    """Read a plant from a file, or from a folder with a file for each matrix.

    The file is MATLAB's, Octave's, Dymola's or OpenFAST's, or ``.npz``, HDF5, JSON or Excel. It holds a
    MATLAB ``ss``, ``tf`` or ``zpk`` object, or matrices that are named as the arguments of `Plant`; B2, C2
    and D22 stand for B, C and D. Other variables are ignored. No file ever runs code.

    Parameters
    ----------
    path : str or path
        The file or the folder.
    dt : float or True, optional
        The sample time, which overrides the file's ``Ts`` or ``dt``. Without either, time is continuous.
    variable : str, optional
        The object or struct to read, if there are several; ``"models.nominal"`` looks inside a struct.

    Returns
    -------
    Plant
        The plant. Sparse matrices stay sparse.

    Raises
    ------
    InputError
        If the file is missing or damaged, or does not hold exactly one plant.

    See Also
    --------
    Plant, FrequencyResponse.load

    Examples
    --------
    >>> np.savez("plant.npz", A=[[1, 1], [0, 1]], B=[0, 1], Ts=0.1)
    >>> stabman.load_plant("plant.npz")
    Plant(states=2, controls=1, measurements=2, dt=0.1)
    """
    if variable is not None and not isinstance(variable, str):
        raise InputError(f"variable must be a name, not {type(variable).__name__}")
    with reading(path, "save it as .mat or .npz") as file:
        contents = with_shared_suffix(contents_of(file))
        if is_dymola(contents):
            contents = dymola_model(contents)
        name = _chosen(contents, variable)
        if name not in contents.objects:
            return plant_of_group(contents, name, dt)
        plant = Plant.from_system(model_of(name, read_object(file, name)))
        return plant if dt is None else Plant(plant.A, plant.B, plant.C, plant.D, dt=dt, E=plant.E)


@contextmanager
def reading(path: str | os.PathLike, if_too_large: str) -> Iterator[Path]:
    """The checked path. Whatever goes wrong inside becomes an `InputError` that names the file."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be a file or folder name, not {type(path).__name__}")
    path = Path(path).expanduser()
    if not path.exists():
        raise MissingFile(f"there is no file or folder {path}; check the path")
    from scipy.io.matlab import MatReadError  # scipy.io is slow to import

    damage = OSError, ValueError, TypeError, LookupError, EOFError, OverflowError, RecursionError, SyntaxError
    try:
        yield path
    except TooLarge as error:
        raise InputError(f"{error}; {if_too_large}") from None
    except InputError as error:
        raise InputError(f"{path.name}: {error}") from None
    except PermissionError:
        raise
    except (*damage, MatReadError, zipfile.BadZipFile, zlib.error, struct.error, csv.Error) as error:
        raise InputError(
            f"{path.name} is truncated or damaged, or is in no format that we read: {error}; "
            "save it again, as .mat or .npz"
        ) from error


def contents_of(path: Path) -> Contents:
    """A file's first bytes tell its format, whatever its name."""
    from .matlab import read_matlab

    if path.is_dir():
        return read_folder(path)
    if is_workbook(path):
        contents = Contents()
        add_matrices(contents, {name: partial(read_sheet, path, name) for name in sheet_names(path)})
        return contents
    if _is_hdf5(path):
        return read_hdf5(path)
    with path.open("rb") as file:
        head = file.read(8)
    if head.startswith(b"PK"):
        return read_npz(path)
    if head.startswith(b"Octave-1"):
        raise InputError("Octave's binary format is not read; use save -text or save -v7")
    if head.startswith(b"MATLAB"):
        return read_matlab(path)
    start = start_of(path)
    # MATLAB's version 4 has no signature, but unlike a text it has zeros.
    return read_matlab(path) if "\0" in start or head.startswith(bytes(3)) else _contents_of_text(path, start)


def _contents_of_text(path: Path, start: str) -> Contents:
    if not start.strip():
        raise InputError("the file is empty; it may have been truncated; save it again")
    if is_octave(start):
        return read_octave(path)
    if is_json(start):
        return read_json(path)
    if is_openfast(start):
        return read_openfast(path)
    if re.search(r"\d", start):
        raise InputError(
            "a text file like this holds one matrix at most; give the folder that has A, B and the others"
        )
    raise InputError(f"it is truncated, or in no format that we read; it begins {start[:40]!r}")


def read_object(path: Path, name: str) -> dict[str, Array]:
    """The data of a MATLAB object, if the file is small enough to unpack."""
    from .matlab import unpacked_sizes

    if _is_hdf5(path):
        return object_data(path, name, unpacked_hdf5_size(path))
    sizes = unpacked_sizes(path)
    return object_data(path, name, sizes.get("", 0) + sizes[name.partition(".")[0]])


def _is_hdf5(path: Path) -> bool:
    with path.open("rb") as file:
        head = file.read(520)
    return head.startswith((b"MATLAB 7.3", HDF5_SIGNATURE)) or head[512:] == HDF5_SIGNATURE


def _chosen(contents: Contents, variable: str | None) -> str:
    """The group or the object that has the plant. An A alone counts only if there is nothing better."""

    def inside(name: str) -> bool:
        return variable is None or name == variable or name.startswith(variable + ".")

    names = {
        group: {name.lower() for name in found} for group, found in contents.groups.items() if inside(group)
    }
    with_A = [group for group in names if "a" in names[group]]
    whole = [group for group in with_A if names[group] & set(NAMES["B"])]
    outermost = [group for group in whole if group.count(".") <= min(other.count(".") for other in whole)]
    models = [name for name, kind in contents.objects.items() if kind in MODELS and inside(name)]
    found = [variable] if variable in whole else outermost or models or with_A
    if len(found) == 1:
        return cast(str, found[0])
    if found:
        labels = " and ".join(name or "the loose variables" for name in found)
        raise InputError(
            f"there is more than one plant, in {labels}; choose one with variable=; {contents.listing()}"
        )
    if (kind := contents.objects.get(variable or "")) is not None:
        raise InputError(
            f"{variable} is a MATLAB {kind}; a plant is an ss, tf or zpk object; convert it with ss in MATLAB"
        )
    where = "" if variable is None else f" in {variable!r}"
    raise InputError(f"there is no plant{where}: no A and B, and no ss, tf or zpk; {contents.listing()}")
