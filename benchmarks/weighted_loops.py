"""Mixed-sensitivity loops in real units, on five seeds, against the least costs known."""

import sys
import warnings

import control
import numpy as np

import stabman

from .common import header, row, timed

s = control.tf("s")


def modes(*terms):
    """The sum of ``r / (s^2 + 2 z w s + w^2)`` over (hertz, z, r), in state space."""
    parts = [control.ss(r / (s**2 + 4 * np.pi * z * f * s + (2 * np.pi * f) ** 2)) for f, z, r in terms]
    return sum(parts[1:], parts[0])


def loop(G, *weights, order=2, Tf=None):
    """The plant and the keywords of a design. With `Tf` the controller is a PID."""
    with warnings.catch_warnings(action="ignore"):
        plant = stabman.Plant.from_system(
            control.augw(
                *(control.ss(part + 0 * s if np.isscalar(part) else part) for part in (G, *weights))
            ),
            1,
            1,
        )
    if Tf is None:
        return plant, {"order": order}
    fixed = [[0, 0, 0], [1, 0, 0], [1, 0, -1 / Tf]]
    return plant, {
        "order": 2,
        "structure": stabman.Structure.from_mask(np.outer([1, 0, 0], [1, 1, 1]), fixed),
    }


def S(w):
    return (s / 2 + w) / (s + w / 1000)


def pade(seconds, order):
    return control.ss(control.tf(*control.pade(seconds, order)))


def loops():
    """By name, the least cost known, the plant and the keywords."""
    w, motor = 600 * np.pi, 0.0274 / (s * ((3.2284e-6 * s + 3.5077e-6) * (2.75e-6 * s + 4) + 0.0274**2))
    drive = 4e7 * modes((70, 0.1, 1), (2200, 0.005, -1), (4000, 0.05, 0.5), (9000, 0.005, -0.7))
    high = [(4100 * k, 0.02, (-1) ** k) for k in (1, 2, 3, 4)]
    long = 3.74488e9 * modes((90, 0.5, 1), *high, (3000, 0.005, 0.01), (5000, 0.001, 0.03)) * pade(1e-5, 1)
    heavy = (s / 2 + 2 * np.pi) / (s + 0.2 * np.pi), (s + 10 * np.pi) / (s + 20 * np.pi)
    return {
        "levitator": (1.6227, *loop(-24.525 / ((s**2 - 2180) * (0.01 * s + 1)), S(30), 1e-4, Tf=1e-3)),
        "tank": (0.7322, *loop(0.01 / s * pade(30, 3), S(0.01), 0.01, Tf=3)),
        "servo": (0.5305, *loop(motor, S(200), 1e-4, Tf=1e-4)),
        "drive": (1.8544, *loop(drive, S(w), 0.05, (s + 4 * w) / (0.1 * s + 8 * w))),
        "free mass": (9.204, *loop(1 / (1000 * s**2), *heavy, order=4)),
        "long drive": (0.8433, *loop(long, S(3000), 1e-3, (s + 6000) / (0.05 * s + 12000), order=17)),
    }


if __name__ == "__main__":
    header("loop", "best known", "cost over it, seeds 0 to 4", "most seconds")
    for name, (best, plant, keywords) in loops().items():
        if name.split()[0] in sys.argv[1:] or not sys.argv[1:]:
            runs = [
                timed(stabman.design_hinf, plant, seed=seed, max_time=30, **keywords) for seed in range(5)
            ]
            row(
                name,
                best,
                ", ".join(f"{design.cost / best:.4f}" for design, _ in runs),
                max(t for _, t in runs),
            )
