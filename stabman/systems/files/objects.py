"""The models of MATLAB's Control System Toolbox, which mat-io unpacks."""

from pathlib import Path

import numpy as np
import scipy.sparse

from ...checks import Array, import_extra
from ...errors import InputError
from ...linalg.descriptor import divide
from ..matrices import dense
from ..statespace import StateSpace, realized
from ..transfer.realize import from_polynomials, from_roots

MODELS = ("ss", "tf", "zpk")
#: The maximum unpacked size of all objects in a file together, as mat-io unpacks them at once.
MAX_OBJECT_BYTES = 400_000_000
BY_HAND = "in MATLAB, run [A, B, C, D] = ssdata(sys); Ts = sys.Ts; save plant.mat A B C D Ts"


def object_data(path: Path, name: str, size: int) -> dict[str, Array]:
    """The numbers of the object at a dotted path. `size` is what reading it would unpack."""
    if size > MAX_OBJECT_BYTES:
        raise InputError(
            f"reading {name} would unpack {size} bytes, and the limit is {MAX_OBJECT_BYTES}; {BY_HAND}"
        )
    matio = import_extra("matio", "matlab", "A MATLAB ss, tf, zpk or frd object")
    top, *fields = name.split(".")
    try:
        value = matio.load_from_mat(str(path), variable_names=[top])[top]
        for key in fields:
            value = value[key].item()
        return dict(value.properties["Data_"].properties)
    except Exception as error:  # whatever a damaged object makes the library raise
        raise InputError(f"{name} is damaged, or is an array of models ({error!r}); {BY_HAND}") from error


def model_of(name: str, data: dict[str, Array]) -> StateSpace:
    """The system of an ``ss``, ``tf`` or ``zpk`` object's data."""
    delays = data.get("Delay", np.zeros(0))
    for kind in delays.dtype.names or ():
        if np.any(delays[kind].item()):
            raise delay_error(f"{name}.{kind}Delay")
    dt = sample_time(data["Ts"].item())
    if "a" in data:
        E = data["e"] if np.prod(data["e"].shape) else None
        if E is not None and divide(dense(E), dense(E)) is None:
            E = scipy.sparse.csc_array(E)  # that is how a plant takes a singular E, which MATLAB has declared
        return StateSpace(data["a"], data["b"], data["c"], data["d"], dt=dt, E=E)
    if "num" in data:
        return realized(from_polynomials, (data["num"].tolist(), data["den"].tolist()), dt)
    return realized(from_roots, (data["z"].tolist(), data["p"].tolist(), data["k"].tolist()), dt)


def sample_time(value: float | bool) -> float | bool:
    """MATLAB's -1 stands for discrete time without a period, and Octave's -2 for a static gain."""
    if value is True or value == -1:
        return True
    return 0.0 if value == -2 else float(value)


def delay_error(name: str) -> InputError:
    """The error for a model with dead time."""
    return InputError(
        f"{name} is not zero, and a plant has no dead time; replace it with pade or absorbDelay"
    )
