"""The linearizations of Dymola and its relatives: a MATLAB file with nx, and one block ABCD."""

import numpy as np

from ....checks import as_array
from ....errors import InputError
from ..contents import Contents


def is_dymola(contents: Contents) -> bool:
    """Whether a file has the variables of Dymola's ``dslin.mat``."""
    loose = contents.groups[""]
    return "ABCD" in loose and "nx" in loose and "A" not in loose


def dymola_model(contents: Contents) -> Contents:
    """The four matrices. The first nx rows and columns belong to the states."""
    loose = contents.groups[""]
    for name in ("ABCD", "nx"):
        loose[name].require_within_limits(name)
    whole = np.atleast_2d(as_array("ABCD", loose["ABCD"].read()))
    count = as_array("nx", loose["nx"].read())
    if count.size != 1 or count.item() not in range(1, min(whole.shape) + 1):
        raise InputError(f"nx is {count.tolist()}, and ABCD has shape {whole.shape}; expected its states")
    n = int(count.item())
    model = Contents()
    model.add_model(whole[:n, :n], whole[:n, n:], whole[n:, :n], whole[n:, n:])
    return model
