"""Default static designs on COMPleib beside the last release: their costs, and their times."""

import json
import sys

import numpy as np

import stabman

from .common import compleib, header, in_release, references, row, timed

COLUMNS = {"hinf": "best_hinf", "h2": "hifoo_h2", "lqr": "best_lqr"}
SEEDS = range(3)


def measure(kind, seed=0):
    """For each plant the cost, the seconds, the status and the number of states."""
    found = {}
    for name in references(COLUMNS[kind]):
        plant = compleib(name)
        weights = (np.eye(plant.n_states), np.eye(plant.n_controls)) if kind == "lqr" else ()
        try:
            design, seconds = timed(getattr(stabman, f"design_{kind}"), plant, *weights, seed=seed)
            found[name] = design.cost, seconds, str(design.status), plant.n_states
        except stabman.StabilizationError:
            found[name] = np.inf, 0.0, "not stabilized", plant.n_states
    return found


def fastest(rounds):
    """Each plant's quickest run. The two versions take turns, as a shared machine's speed drifts."""
    return {name: min((found[name] for found in rounds), key=lambda at: at[1]) for name in rounds[0]}


def report_misses(seed, ours):
    best, hifoo = references("best_hinf"), references("hifoo_hinf")
    behind = [n for n in hifoo if ours[n][0] > 1.001 * hifoo[n] + 1e-6]
    missed = [n for n in ours if ours[n][0] > 1.001 * best[n] + 1e-4 * min(hifoo.get(n, 1), 1)]
    print(f"seed {seed}: behind HIFOO on {behind}, and the best known norm is missed on {missed}")


def report(kind, ours, theirs):
    header(f"{kind}: worse than the release", "cost", "the release's", "status")
    for name, (cost, _, status, _) in ours.items():
        if cost > 1.001 * theirs[name][0] + 1e-6:
            row(name, f"{cost:.6g}", f"{theirs[name][0]:.6g}", status)
    print(f"\nbetter by 0.1% on {sum(ours[n][0] < 0.999 * theirs[n][0] - 1e-6 for n in ours)} of {len(ours)}")
    if kind == "hinf":
        for seed in SEEDS:
            report_misses(seed, measure(kind, seed) if seed else ours)
    for most in (30, 60):
        now, then = (sum(at[1] for at in side.values() if at[3] <= most) for side in (ours, theirs))
        print(f"up to {most} states: {now:.1f} s against {then:.1f} s, {then / now:.2f} times as fast")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--json"]:
        print(json.dumps(measure(sys.argv[2])))
    else:
        for kind in sys.argv[1:] or COLUMNS:
            rounds = [(measure(kind), in_release("compleib", kind)) for _ in range(3)]
            report(kind, *map(fastest, zip(*rounds, strict=True)))
