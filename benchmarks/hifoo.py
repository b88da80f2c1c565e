"""Static H-infinity and H2 design on COMPleib, against HIFOO's recorded norms and times."""

import sys
import time

import control
import numpy as np
import scipy.optimize
import slycot

import stabman

from .common import compleib, header, references, row, timed

PUBLISHED = {"AC15": 15.2919, "HF2D11": 7.7237e4, "DLR2": 4006.6, "HE4": 22.8382}


def peer_norm(plant, K, kind):
    """slycot's closed-loop norm."""
    F, B = plant.A - plant.B @ K @ plant.C, plant.B1 - plant.B @ K @ plant.D21
    C, D = plant.C1 - plant.D12 @ K @ plant.C, plant.D11 - plant.D12 @ K @ plant.D21
    poles = np.linalg.eigvals(F)
    if (abs(poles).max() - 1 if plant.dt else poles.real.max()) >= 0:
        return np.inf
    try:
        if kind == "hinf":
            return control.linfnorm(control.ss(F, B, C, D, plant.dt))[0]
        return slycot.ab13bd("D" if plant.dt else "C", "H", *B.shape, len(C), F, B, C, D * (abs(D) > 1e-12))
    except slycot.exceptions.SlycotError:
        return np.inf


def nelder_mead(plant, kind, seconds):
    """The norm that Nelder-Mead reaches in this time from our first stabilizing gain."""
    start = stabman.stabilize(plant).gain
    deadline = time.perf_counter() + seconds

    def stop(intermediate_result):
        if time.perf_counter() > deadline:
            raise StopIteration

    with np.errstate(invalid="ignore"):
        return scipy.optimize.minimize(
            lambda x: peer_norm(plant, x.reshape(start.shape), kind),
            start.ravel(),
            method="Nelder-Mead",
            callback=stop,
            options={"maxiter": 10**9, "maxfev": 10**9, "xatol": 1e-10, "fatol": 1e-12},
        ).fun


def sweep(kind, with_peer):
    design_for, theirs = getattr(stabman, f"design_{kind}"), references(f"hifoo_{kind}")
    header(f"{kind}: behind, or slow", "norm over HIFOO's", "seconds", "status", "differs from slycot by")
    ours, simplex, total, worst = {}, {}, 0.0, 0.0
    for name, reference in theirs.items():
        plant = compleib(name)
        design, seconds = timed(design_for, plant, max_time=20)
        ours[name], total = design.cost, total + seconds
        error = abs(peer_norm(plant, design.gain, kind) - design.cost) / max(design.cost, 1e-2)
        worst = max(worst, error)
        if (
            design.cost > 1.001 * reference + 1e-6
            or error > 1e-5
            or seconds > (2.5 if kind == "hinf" else 0.8)
        ):
            row(name, design.cost / (reference or 1e-300), seconds, design.status, error)
        if with_peer and kind == "hinf":
            simplex[name] = nelder_mead(plant, kind, seconds)
    print()
    for label, norms in (("stabman", ours), ("Nelder-Mead in the same time", simplex)):
        if norms:
            level = sum(norms[name] <= 1.001 * theirs[name] + 1e-6 for name in norms)
            better = sum(norms[name] <= 0.99 * theirs[name] for name in norms)
            print(
                f"{label}: of {len(norms)}, {level} within 0.1% of HIFOO or below, "
                f"{better} at least 1% better"
            )
    recorded = sum(references(f"hifoo_{kind}_seconds").values())
    print(
        f"{total:.1f} s against HIFOO's recorded {recorded:.0f} s; largest difference from slycot {worst:.1e}"
    )


def published():
    header("plant", "norm", "published", "seconds")
    for name, value in PUBLISHED.items():
        design, seconds = timed(stabman.design_hinf, compleib(name), max_time=20)
        row(name, f"{design.cost:.7g}", f"{value:g}", seconds)


if __name__ == "__main__":
    for kind in sys.argv[1:] or ("hinf", "h2"):
        sweep(kind, with_peer=not sys.argv[1:])
    if not sys.argv[1:]:
        published()
