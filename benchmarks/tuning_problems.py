"""The reference problems of `tune`, each also written out with NumPy alone.

They are from the MathWorks manuals; Astrom, Panagopoulos and Hagglund; Hast, Astrom, Bernhardsson and Boyd;
Scherer, Gahinet and Chilali; Lee and Soh; and Henrion and Overton. The reference values are local optima
found with SciPy, not published ones.
"""

from collections.abc import Callable
from typing import NamedTuple

import control
import numpy as np

from stabman import Diagram, Parameter, Plant, blocks, goals, tune, tune_pid

s = control.tf("s")


class Problem(NamedTuple):
    """`solve(seed)` tunes it. `peer(x)` gives the soft and the hard values by python-control alone."""

    reference: float
    solve: Callable
    #: From a result's parameters to x, and the ranges in which a user would search for x.
    vector: Callable
    peer: Callable
    ranges: list


def stable(system):
    return system.poles().real.max(initial=-1) < 0


def peak(system):
    system = control.ss(system)
    return control.linfnorm(system, tol=1e-9)[0] if stable(system) else np.inf


def h2(system):
    return (
        np.sqrt(np.trace(system.C @ control.lyap(system.A, system.B @ system.B.T) @ system.C.T))
        if stable(system)
        else np.inf
    )


def on_axis(response):
    """The peak of a function of s, for weights that python-control's norms do not take."""
    return abs(response(1j * np.geomspace(1e-4, 1e5, 4000))).max()


def pid(kp, ki, kd=0, Tf=1):
    return control.tf([kp * Tf + kd, kp + ki * Tf, ki], [Tf, 1, 0]) if kd else control.tf([kp, ki], [1, 0])


def numbers(*signals):
    return lambda found: np.concatenate(
        [np.ravel(value) for signal in signals for value in found[signal].values()]
    )


def disk_drive():
    modes = (
        (1.15e-5, -0.00575, 0.05, 70),
        (0, 0.023, 0.005, 2200),
        (0, 0.8185, 0.05, 4000),
        (0.0273, 0.1642, 0.005, 9000),
    )
    parts = [
        control.ss((w := 2 * np.pi * f) * (a * s + b * w) / (s**2 + 2 * z * w * s + w**2))
        for a, b, z, f in modes
    ]
    G, L = control.ss(1e6 / (s + 12.5)) * sum(parts[1:], parts[0]), (1 + 1e-6 * s) / (0.001 + s / 1000)
    diagram = Diagram(
        y=(G, "u"), u=(blocks.PI(), "e"), e="r - f", f=(blocks.LowPass(), "y + n"), n=(1 / L, "v"), z=(L, "e")
    )
    weights = (
        control.append(control.ss(1 + 0 * s), control.ss(L)),
        control.append(control.ss(1 + 0 * s), control.ss(1 / L)),
    )

    def peer(x):
        open_loop, F = G * control.ss(pid(*x[:2])), control.ss(x[2] / (s + x[2]))
        forward = control.ss(open_loop.A, open_loop.B, [[1], [0]] @ open_loop.C, [[0], [1]])
        reference = control.ss(F.A, F.B @ [[0, 1]], -F.C, [[1, 0]])
        loop = control.feedback(forward, control.ss(F.A, F.B @ [[1, 0]], F.C, [[0, 0]])) * reference
        return [peak(weights[0] * loop * weights[1])], []

    return Problem(
        1.55975,
        lambda seed: tune(diagram, goals.Gain(["r", "v"], ["y", "z"]), seed=seed),
        numbers("u", "f"),
        peer,
        [(0, 0.01), (0, 1), (100, 1e5)],
    )


def cascade():
    G1, G2 = 10 / (s + 1) ** 3, 3 / (s + 2)
    diagram = Diagram(y1=(G1, "y2"), y2=(G2, "u"), u=(blocks.PI(), "r2 - y2"), r2=(blocks.PID(), "r - y1"))
    soft = [goals.LoopShape("y1", 0.2), goals.LoopShape("y2", 2, open=("r2",))]

    def shape(L, crossover):
        if not stable(control.feedback(L)):
            return np.inf
        return (
            on_axis(lambda p: np.hypot(abs(crossover / p), abs(L(p) * p / crossover)) / abs(1 + L(p)))
            / 10**0.1
        )

    def peer(x):
        inner = G2 * pid(*x[:2])
        return [shape(G1 * control.feedback(inner) * pid(*x[2:]), 0.2), shape(inner, 2)], []

    return Problem(
        0.8578,
        lambda seed: tune(diagram, soft, seed=seed),
        numbers("u", "r2"),
        peer,
        [(0, 5), (0, 5), (0, 1), (0, 1), (0, 1), (1e-4, 1)],
    )


def pid_peer(G, Ms, Mt=None):
    def peer(x):
        L = G * pid(*x)
        return [1 / abs(x[1])], [peak(control.feedback(1, L)) / Ms] + (
            [peak(control.feedback(L)) / Mt] if Mt else []
        )

    return peer


def pi(G, ki, Ms, Mt=None):
    return Problem(
        1 / ki,
        lambda seed: tune_pid(G, "PI", Ms=Ms, Mt=Mt, seed=seed),
        numbers("u"),
        pid_peer(G, Ms, Mt),
        [(0, 10), (1e-6, 10)],
    )


def bounded():
    G, block = 1 / (s + 1) ** 3, blocks.PID(kd=Parameter(bounds=(None, 3.82)), Tf=0.01)
    diagram, peer = Diagram(y=(G, "u"), u=(block, "r - y")), pid_peer(G, 1.4)
    wanted = goals.IntegratedError("u", "y"), goals.Sensitivity("y", 1.4)
    return Problem(
        1 / 4.4155,
        lambda seed: tune(diagram, *wanted, seed=seed),
        lambda found: numbers("u")(found)[:3],
        lambda x: peer([*x, 0.01]),
        [(0, 10), (1e-6, 10), (0, 3.82)],
    )


def closed(plant, x, order):
    """The loop from w to z under ``u = -K y``, where x has K's A, B, C and D."""
    A, B, C, D = np.split(np.append(x, 0)[: (order + 1) ** 2], np.cumsum([order**2, order, order]))
    P, K = plant, control.ss(A.reshape(order, order), B[:, None], C[None], D[None])
    return control.ss(
        P.A, np.hstack([P.B1, P.B]), np.vstack([P.C1, P.C]), np.block([[P.D11, P.D12], [P.D21, P.D]])
    ).lft(-K, 1, 1)


def mixed(limit, reference):
    plant = Plant(
        [[0, 10, 2], [-1, 1, 0], [0, 2, -5]],
        [0, 1, 0],
        [0, 1, 0],
        B1=[1, 0, 1],
        C1=np.eye(4, 3),
        D12=[0, 0, 0, 1],
        D21=2,
    )
    diagram = Diagram.from_plant(plant, blocks.StateSpace(3, strictly_proper=True))
    hard = [goals.Gain("w", ["z[0]", "z[3]"], limit)] if limit else []

    def peer(x):
        T = closed(plant, x, 3)
        return [h2(T[1:, :])], [peak(T[[0, 3], :]) / limit] if limit else []

    return Problem(
        reference,
        lambda seed: tune(diagram, goals.Variance("w", "z[1:]"), hard, seed=seed),
        lambda found: numbers("u")(found)[:-1],
        peer,
        [(-10, 10)] * 15,
    )


def stable_controller():
    channels = {
        "B1": [[0.1, -0.1], [-0.5, 0.5]],
        "C1": [[0.2, -1], [0, 0]],
        "D12": [0, 1],
        "D21": [0.7071, 0.7071],
    }
    plant, block = Plant([[-2, 1.7321], [1.7321, 0]], [1, 0], [10, 11.547], **channels), blocks.StateSpace(1)
    wanted = Diagram.from_plant(plant, block), goals.Gain("w", "z"), goals.ControllerPoles(block)
    return Problem(
        1.36957,
        lambda seed: tune(*wanted, seed=seed),
        numbers("u"),
        lambda x: ([peak(closed(plant, x, 1))], [0 if x[0] < 0 else 2 + x[0]]),
        [(-10, 10)] * 4,
    )


def fastest_decay():
    G = 1 / (s**4 + 2 * s**2)
    diagram = Diagram(y=(G, "u"), u=(blocks.TransferFunction(2, 2), "r - y"))

    def peer(x):
        decay = -control.feedback(G * control.tf(x[:3], [1, *x[3:]])).poles().real.max()
        return [1 / decay if decay > 0 else np.inf], []

    return Problem(
        1 / 0.70 / 1.005,
        lambda seed: tune(diagram, goals.Poles(1), seed=seed),
        lambda found: np.delete(numbers("u")(found), 3),
        peer,
        [(-20, 20)] * 5,
    )


def motor(R=2, L=0.5, K=0.015, F=0.2, J=0.02):
    return control.tf(K, [J * L, J * R + F * L, K**2 + F * R])


MOTOR_GOALS = [
    goals.Sensitivity("y", 1.25 * s / (s + 2)),
    goals.ComplementarySensitivity("y", 10 / s),
    goals.Poles(0.1, 0.7, 25),
]


def motor_peer(x, **values):
    L = motor(**values) * pid(*x)
    if not stable(T := control.feedback(L)):
        return [np.inf] * 3, []
    poles = T.poles()
    region = max((0.1 / -poles.real).max(), (0.7 * abs(poles) / -poles.real).max(), abs(poles).max() / 25)
    return [
        on_axis(lambda p: (p + 2) / (1.25 * p) / (1 + L(p))),
        on_axis(lambda p: T(p) * p / 10),
        region,
    ], []


def speed_control():
    diagram = Diagram(y=(motor(), "u"), u=(blocks.PID(), "r - y"))
    return Problem(
        0.8383,
        lambda seed: tune(diagram, MOTOR_GOALS, seed=seed),
        numbers("u"),
        motor_peer,
        [(0, 200), (0, 500), (0, 20), (1e-3, 1)],
    )


#: Each makes its problem.
PROBLEMS = {
    "disk drive": disk_drive,
    "cascade": cascade,
    "PI, three lags, 1.4": lambda: pi(1 / (s + 1) ** 3, 0.3253, 1.4),
    "PI, three lags, 2": lambda: pi(1 / (s + 1) ** 3, 0.6852, 2),
    "PI, integrator, 1.4": lambda: pi(1 / (s * (s + 1) ** 2), 0.01191, 1.4),
    "PI, integrator, 2": lambda: pi(1 / (s * (s + 1) ** 2), 0.04167, 2),
    "unstable PI": lambda: pi(1 / ((s - 1) * (0.1 * s + 1)), 1.761, 1.4, 1.4),
    "bounded PID": bounded,
    "H2": lambda: mixed(None, 7.748),
    "H2 under 17.01": lambda: mixed(17.01, 8.031),
    "H2 under 12": lambda: mixed(12, 10.451),
    "stable controller": stable_controller,
    "fastest decay": fastest_decay,
    "motor": speed_control,
}
