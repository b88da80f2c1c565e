"""A measured frequency response in a file: a table, a tool's export, or MATLAB's ``frd`` object."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ....errors import InputError
from ..load import contents_of, read_object, reading
from ..objects import sample_time
from ..tables.delimited import Delimited
from ..tables.workbook import is_workbook, read_sheet, sheet_names
from ..text import read_text, start_of
from ..tools.ltspice import is_ltspice, read_ltspice
from ..tools.touchstone import is_touchstone, read_touchstone
from .columns import named_columns
from .headings import Heading
from .measured import HERTZ, Measured
from .table import NoResponse, response_in

FORMATS = (
    "expected a table as text or .xlsx, an LTspice or Touchstone export, or a .mat file with an frd object"
)
BY_HAND = "read the numbers with NumPy, and give them to FrequencyResponse(response, frequencies)"


def read_response(
    path: str | os.PathLike, variable: str | None, columns: Sequence[str | None] | None
) -> Measured:
    """A file's first bytes tell its format."""
    with reading(path, f"keep fewer rows, or {BY_HAND}") as file:
        named = None if columns is None else named_columns(columns)
        if file.is_dir():
            raise InputError(f"this is a folder; {FORMATS}")
        with file.open("rb") as stream:
            if stream.read(7) == b"MATLAB ":
                return _from_object(file, variable)
        if is_workbook(file):
            return _from_workbook(file, variable, named)

        start = start_of(file)
        if "\0" in start:
            raise InputError(f"this is no text; {FORMATS}. For any other format, {BY_HAND}")
        if is_ltspice(start):
            return read_ltspice(read_text(file), variable)
        if is_touchstone(file.name, start):
            return read_touchstone(file.name, read_text(file))
        text = Delimited(read_text(file))
        return response_in(text.sheet("," if text.separator is None else text.separator), named)


def _from_workbook(path: Path, variable: str | None, named: list[Heading] | None) -> Measured:
    """The sheet that `variable` names, or else the only one with a response."""
    names = sheet_names(path)
    if variable is not None:
        if variable not in names:
            raise InputError(f"there is no sheet {variable!r}; the sheets are {', '.join(map(repr, names))}")
        names = [variable]
    found = {}
    refusals = []
    for name in names:
        try:
            found[name] = response_in(read_sheet(path, name), named)
        except NoResponse as refusal:
            refusals.append(str(refusal))
    if len(found) > 1:
        raise InputError(
            f"the sheets {' and '.join(map(repr, found))} hold responses; choose one with variable="
        )
    if not found:
        raise InputError(max(refusals, key=len, default="the workbook has no sheet with cells"))
    return found.popitem()[1]


def _from_object(path: Path, variable: str | None) -> Measured:
    contents = contents_of(path)
    names = [name for name, kind in contents.objects.items() if kind == "frd"]
    names = [name for name in names if variable is None or f"{name}.".startswith(f"{variable}.")]
    if not names:
        raise InputError(f"found no such frd object; {contents.listing()}. For plain arrays, {BY_HAND}")
    if len(names) > 1:
        raise InputError(
            f"there are the frd objects {' and '.join(names)}; choose one with variable=; "
            f"{contents.listing()}"
        )
    data = read_object(path, names[0])

    # The numbers are in radians whatever unit the object shows, unless an old release has noted theirs.
    unit = HERTZ if "hz" in str(data.get("FreqUnits", "")).lower() else 1.0
    frequencies = unit * data["Frequency"].ravel()
    response = np.asarray(data["Response"], complex)
    if response.ndim < 3:  # MATLAB drops a last axis of length 1
        response = response.reshape(-1, 1, len(frequencies))
    dt = sample_time(data["Ts"].item())

    delays = data.get("Delay", np.zeros(0))
    lags = np.zeros(response.shape[:2])
    for kind in delays.dtype.names or ():
        shape = {"Input": (1, -1), "Output": (-1, 1)}.get(kind, lags.shape)
        lags = lags + np.reshape(delays[kind].item(), shape)
    turns = np.exp(-1j * frequencies[:, None, None] * lags * (float(dt) or 1.0))
    return Measured(np.moveaxis(response, 2, 0) * turns, frequencies, {}, dt)
