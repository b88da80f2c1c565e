"""The blocks of classical control: gains, PID controllers and filters."""

from __future__ import annotations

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
        The gain, which is tuned if it is left out.
    shape : (outputs, inputs)
        The numbers of outputs and of inputs.
    structure : Structure or boolean array, optional
        The entries of the gain that are free. By default all are.

    See Also
    --------
    PI, stabman.Structure

    Examples
    --------
    >>> stabman.blocks.Gain(shape=(2, 2), structure=np.eye(2)).shape  # two decentralized gains
    (2, 2)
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
    r"""A PID controller with a filtered derivative.

    .. math:: C(s) = k_p + \frac{k_i}{s} + \frac{k_d s}{T_f s + 1}

    Parameters
    ----------
    kp, ki, kd, Tf : float, array_like or Parameter, optional
        The gains and the filter's time constant. One that is left out is tuned, and a number is fixed.
    shape : (int, int)
        The numbers of outputs and of inputs. With several, the gains are matrices, and there is one Tf.
    mask : array_like of 0 and 1, optional
        The entries of those matrices that may be nonzero.

    See Also
    --------
    PI, PD, PID2, stabman.tune_pid

    Examples
    --------
    >>> stabman.blocks.PID(Tf=0.01)  # the three gains are tuned
    PID(Tf=0.01)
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
    """A proportional-integral controller, ``kp + ki/s``.

    Parameters
    ----------
    kp, ki : float, array_like or Parameter, optional
        The gains. One that is left out is tuned, and a number is fixed.
    shape : (int, int)
        The numbers of outputs and of inputs.
    mask : array_like of 0 and 1, optional
        The entries of the gain matrices that may be nonzero.

    See Also
    --------
    PID

    Examples
    --------
    >>> stabman.blocks.PI(kp=2)  # ki is tuned
    PI(kp=2)
    """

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
    """A proportional-derivative controller, ``kp + kd s/(Tf s + 1)``.

    Parameters
    ----------
    kp, kd, Tf : float, array_like or Parameter, optional
        The gains and the filter's time constant. One that is left out is tuned, and a number is fixed.
    shape : (int, int)
        The numbers of outputs and of inputs.
    mask : array_like of 0 and 1, optional
        The entries of the gain matrices that may be nonzero.

    See Also
    --------
    PID, LeadLag

    Examples
    --------
    >>> stabman.blocks.PD(Tf=0.01)  # the two gains are tuned
    PD(Tf=0.01)
    """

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
    r"""A PID controller with setpoint weights, driven by ``["r", "y"]``.

    .. math:: u = k_p (b r - y) + \frac{k_i}{s} (r - y) + \frac{k_d s}{T_f s + 1} (c r - y)

    The setpoint weights b and c shape the response to r, and leave the loop as it is. With both at 1 it is a
    `PID` of ``r - y``.

    Parameters
    ----------
    kp, ki, kd, Tf : float or Parameter, optional
        The gains and the filter's time constant. One that is left out is tuned, and a number is fixed.
    b, c : float or Parameter, optional
        The setpoint weights of the proportional and the derivative term.

    See Also
    --------
    PID

    Examples
    --------
    >>> stabman.blocks.PID2(Tf=0.01, c=0)  # no derivative kick
    PID2(Tf=0.01, c=0, shape=(1, 2))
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
    """A first-order low-pass filter, ``frequency/(s + frequency)``.

    Parameters
    ----------
    frequency : float or Parameter, optional
        The corner frequency in rad/s, which is tuned if it is left out.

    See Also
    --------
    LeadLag, Notch

    Examples
    --------
    >>> stabman.blocks.LowPass(stabman.Parameter(bounds=(10, 100)))
    LowPass(frequency=Parameter(bounds=(10, 100)))
    """

    def __init__(self, frequency: Tunable = None) -> None:
        vars(self)["arguments"] = (argument("frequency", frequency, positive=True),)

    def matrix(self, values: Values) -> Array:
        return np.array([[0, 1], [values["frequency"], -values["frequency"]]])

    def drawn(self, draw: Draw) -> Values:
        return {"frequency": draw.rates(0, 1.5)}


class LeadLag(_Filter):
    """A lead or a lag, ``gain (s/zero + 1)/(s/pole + 1)``.

    Parameters
    ----------
    gain, zero, pole : float or Parameter, optional
        The static gain, and the two corner frequencies in rad/s. One that is left out is tuned.

    See Also
    --------
    PD, LowPass

    Examples
    --------
    >>> stabman.blocks.LeadLag(pole=100)
    LeadLag(pole=100)
    """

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
    r"""A notch filter.

    .. math:: \frac{s^2 + 2\, d\, \zeta\, \omega s + \omega^2}{s^2 + 2\, \zeta\, \omega s + \omega^2}

    Parameters
    ----------
    frequency : float or Parameter, optional
        The centre omega, in rad/s. Each argument that is left out is tuned.
    depth : float or Parameter, optional
        The gain d at the centre, which is tuned between 0 and 1.
    width : float or Parameter, optional
        The damping ratio zeta of the poles.

    See Also
    --------
    LowPass

    Examples
    --------
    >>> stabman.blocks.Notch(frequency=50, width=0.5)
    Notch(frequency=50, depth=Parameter(bounds=(0, 1)), width=0.5)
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
