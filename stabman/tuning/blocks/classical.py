"""The blocks of classical control: gains, PID controllers and filters."""

import numpy as np
import scipy.linalg

from ...checks import Array, MatrixLike
from ...geometry.structure import StructureLike, as_structure
from .block import Block, Draw, as_shape
from .parameters import Parameter, Tunable, Values, argument


class Gain(Block):
    """A static gain, with the parameter ``value``.

    Parameters
    ----------
    value : float, array_like or Parameter, optional
        Tuned if left out.
    shape : (outputs, inputs)
    structure : Structure or boolean array, optional
    """

    gains = ("value",)
    continuous = False

    def __init__(
        self,
        value: Tunable = None,
        *,
        shape: tuple[int, int] = (1, 1),
        structure: StructureLike | None = None,
    ) -> None:
        shape = as_shape(shape, value, structure)
        free = None if structure is None else as_structure(structure, shape)
        vars(self).update(shape=shape, arguments=(argument("value", value, shape, structure=free),))

    def matrix(self, values: Values) -> Array:
        return values["value"]

    def drawn(self, draw: Draw) -> Values:
        return {"value": draw.direction}

    def like(self, gain: Array) -> Values:
        return {"value": gain}


class PID(Block):
    """``kp + ki/s + kd s/(Tf s + 1)``. An argument left out is tuned, and a number or an array is fixed.

    Parameters
    ----------
    shape : (outputs, inputs)
        With several, kp, ki and kd are matrices, and there is one Tf.
    mask : array_like of 0 and 1, optional
        The entries of those matrices that may be nonzero.
    """

    gains = ("kp", "ki", "kd")
    #: What the integrators read and drive, with None for ki; and what the derivative's filters read.
    _integral: tuple[Array | None, Array | None]
    _filtered: Array

    def __init__(
        self,
        kp: Tunable = None,
        ki: Tunable = None,
        kd: Tunable = None,
        Tf: Tunable = None,
        *,
        shape: tuple[int, int] = (1, 1),
        mask: MatrixLike | None = None,
    ) -> None:
        self._assemble({"kp": kp, "ki": ki, "kd": kd}, Tf, shape, mask)

    def _assemble(
        self, given: dict[str, Tunable], Tf: Tunable, shape: tuple[int, int], mask: MatrixLike | None
    ) -> None:
        m, p = shape = as_shape(shape, mask, *given.values())
        free = None if mask is None else as_structure(mask, shape)
        own = {name: argument(name, value, shape, structure=free) for name, value in given.items()}
        integrated, filtered = (
            own[name].pattern if name in own else np.zeros(shape, bool) for name in ("ki", "kd")
        )
        if "kd" in own:  # without a derivative, the filter has nothing to tune
            if filtered.any():
                own["Tf"] = argument("Tf", Tf, positive=True)
            else:
                own["Tf"] = argument("Tf", Tf if np.isscalar(Tf) else 0)
        # An integrator more than ki's rank would be a hidden mode that is not stable.
        rows = np.eye(m)[:, integrated.any(axis=1)]
        columns = np.eye(p)[integrated.any(axis=0)]
        integral: tuple[Array | None, Array | None] = (
            (columns, None) if len(columns) <= rows.shape[1] else (None, rows)
        )
        count = min(len(columns), rows.shape[1])
        fixed = own["ki"].given if count > 1 else None
        if isinstance(fixed, np.ndarray) and np.linalg.matrix_rank(fixed) < count:
            basis = scipy.linalg.orth(fixed.T).T
            integral = basis, None
            count = len(basis)
        vars(self).update(
            shape=shape,
            arguments=tuple(own.values()),
            integrators=count,
            _integral=integral,
            _filtered=np.eye(p)[filtered.any(axis=0)],
        )

    @property
    def linear(self) -> bool:
        return all(each.name != "Tf" for each in self.tuned)

    def matrix(self, values: Values) -> Array:
        (m, p), k, (reads, drives), filtered = self.shape, self.integrators, self._integral, self._filtered
        K = np.zeros((m + k + len(filtered), p + k + len(filtered)), np.result_type(*values.values()))
        K[:m, :p] = values["kp"]
        if k and reads is not None:
            K[m : m + k, :p] = reads
            K[:m, p : p + k] = values["ki"].dot(reads.T)
        elif k and drives is not None:
            K[m : m + k, :p] = drives.T.dot(values["ki"])
            K[:m, p : p + k] = drives
        if len(filtered):
            rate = 1 / values["Tf"]
            K[:m, :p] += rate * values["kd"]
            K[:m, p + k :] = -rate * values["kd"].dot(filtered.T)
            K[m + k :, :p] = rate * filtered
            np.fill_diagonal(K[m + k :, p + k :], -rate)
        return K

    def drawn(self, draw: Draw) -> Values:
        kp = draw.direction
        return {
            "kp": kp,
            "ki": kp * draw.rates(-1.7, 0.7),
            "kd": kp / draw.rates(-0.7, 1.3),
            "Tf": 1 / draw.rates(0.7, 2),
        }


class PI(PID):
    """``kp + ki/s``; see `PID`."""

    def __init__(
        self,
        kp: Tunable = None,
        ki: Tunable = None,
        *,
        shape: tuple[int, int] = (1, 1),
        mask: MatrixLike | None = None,
    ) -> None:
        self._assemble({"kp": kp, "ki": ki}, None, shape, mask)


class PD(PID):
    """``kp + kd s/(Tf s + 1)``; see `PID`."""

    def __init__(
        self,
        kp: Tunable = None,
        kd: Tunable = None,
        Tf: Tunable = None,
        *,
        shape: tuple[int, int] = (1, 1),
        mask: MatrixLike | None = None,
    ) -> None:
        self._assemble({"kp": kp, "kd": kd}, Tf, shape, mask)


class PID2(Block):
    """``kp (b r - y) + ki/s (r - y) + kd s/(Tf s + 1) (c r - y)``, driven by ``["r", "y"]``.

    The setpoint weights b and c shape the response to r, and leave the loop as it is. With both at 1 it is a
    `PID` of ``r - y``.
    """

    shape = (1, 2)
    gains = PID.gains
    linear = False
    _feedback: PID

    def __init__(
        self,
        kp: Tunable = None,
        ki: Tunable = None,
        kd: Tunable = None,
        Tf: Tunable = None,
        b: Tunable = None,
        c: Tunable = None,
    ) -> None:
        feedback = PID(kp, ki, kd, Tf)
        has_derivative = any(each.name == "kd" and each.pattern.any() for each in feedback.arguments)
        weights = argument("b", b), argument("c", 0 if c is None and not has_derivative else c)
        vars(self).update(
            arguments=(*feedback.arguments, *weights), integrators=feedback.integrators, _feedback=feedback
        )

    def matrix(self, values: Values) -> Array:
        on_error = self._feedback.matrix(values)
        weighted = {"kp": values["b"] * values["kp"], "kd": values["c"] * values["kd"]}
        on_reference = self._feedback.matrix(values | weighted)[:, :1]
        # The filter has the same output matrix for both inputs, so c goes into its input.
        on_reference[1 + self.integrators :] *= values["c"]
        return np.hstack([on_reference, -on_error[:, :1], on_error[:, 1:]])

    def drawn(self, draw: Draw) -> Values:
        feedback = self._feedback.drawn(draw._replace(direction=-draw.direction[:, 1:]))
        return feedback | {"b": np.array(1.0), "c": np.array(1.0)}


class _Filter(Block):
    shape = (1, 1)
    linear = False


class LowPass(_Filter):
    """``frequency/(s + frequency)``."""

    def __init__(self, frequency: Tunable = None) -> None:
        vars(self)["arguments"] = (argument("frequency", frequency, positive=True),)

    def matrix(self, values: Values) -> Array:
        return np.array([[0, 1], [values["frequency"], -values["frequency"]]])

    def drawn(self, draw: Draw) -> Values:
        return {"frequency": draw.rates(0, 1.5)}


class LeadLag(_Filter):
    """``gain (s/zero + 1)/(s/pole + 1)``."""

    gains = ("gain",)

    def __init__(self, gain: Tunable = None, zero: Tunable = None, pole: Tunable = None) -> None:
        vars(self)["arguments"] = (
            argument("gain", gain),
            argument("zero", zero, positive=True),
            argument("pole", pole, positive=True),
        )

    def matrix(self, values: Values) -> Array:
        gain, pole = values["gain"], values["pole"]
        high = gain * pole / values["zero"]
        return np.array([[high, gain - high], [pole, -pole]])

    def drawn(self, draw: Draw) -> Values:
        return {"gain": draw.direction[0, 0], "zero": draw.rates(-1.3, 0.5), "pole": draw.rates(-1.3, 1.5)}


class Notch(_Filter):
    """``(s^2 + 2 depth width w s + w^2)/(s^2 + 2 width w s + w^2)``, where w is the frequency.

    The depth is its gain at w. Left out, it is tuned between 0 and 1.
    """

    def __init__(self, frequency: Tunable = None, depth: Tunable = None, width: Tunable = None) -> None:
        vars(self)["arguments"] = (
            argument("frequency", frequency, positive=True),
            argument("depth", Parameter(bounds=(0, 1)) if depth is None else depth),
            argument("width", width, positive=True),
        )

    def matrix(self, values: Values) -> Array:
        w, width = values["frequency"], values["width"]
        return np.array([[1, 0, values["depth"] - 1], [0, 0, w], [2 * width * w, -w, -2 * width * w]])

    def drawn(self, draw: Draw) -> Values:
        at_a_mode = len(draw.resonances) and draw.random.uniform() < 0.8
        if at_a_mode:
            frequency = np.array(draw.random.choice(draw.resonances))
        else:
            frequency = draw.rates(0, 1.3)
        depth, width = 10 ** draw.random.uniform([-2, -1], 0)
        return {"frequency": frequency, "depth": depth, "width": width}
