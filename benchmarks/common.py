"""Data, clocks and tables for the benchmarks."""

import csv
import io
import json
import os
import re
import resource
import signal
import subprocess
import sys
import tarfile
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np

import stabman

DATA = Path(os.environ.get("STABMAN_DATA", Path(__file__).parents[2] / "shared" / "data"))
ROOT, RELEASE = Path(__file__).parents[1], "77fe906"
BUILT_FROM = "stabman", "setup.py", "setup.cfg", "pyproject.toml", "README.md", "LICENSE"
DISCRETE = {"REA4", "DIS5", "AC5"}


def data(name):
    """The path of a data file. Without it the benchmark ends, and says why."""
    if not (DATA / name).exists():
        print(f"skipped: {name} is not in the folder that STABMAN_DATA names")
        sys.exit(0)
    return DATA / name


def compleib(name):
    """A COMPleib plant."""
    with np.load(data(f"compleib/{name}.npz")) as file:
        blocks = {key: file[key] for key in ("B1", "C1", "D11", "D12", "D21")}
        return stabman.Plant(file["A"], file["B2"], file["C2"], dt=name in DISCRETE, **blocks)


def references(column):
    """The finite values of a column of the COMPleib reference table, by plant."""
    with data("compleib/reference.csv").open() as file:
        values = {row["model"]: float(row[column] or "inf") for row in csv.DictReader(file)}
    return {name: value for name, value in values.items() if np.isfinite(value)}


def timed(function, *args, repeats=1, **keywords):
    """The function's result, and its shortest time in seconds."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = function(*args, **keywords)
        times.append(time.perf_counter() - began)
    return result, min(times)


def gigaflops():
    """How fast this machine multiplies matrices just now. A shared one can vary severalfold."""
    X = np.ones((200, 200))
    return 2 * 200**3 / timed(X.dot, X, repeats=50)[1] / 1e9


def peak_megabytes():
    """The most memory that this process has held."""
    # On Linux `ru_maxrss` carries over the parent's peak, while the status file has the process's own.
    if (status := Path("/proc/self/status")).exists():
        return int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1]) / 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def row(*cells):
    """Print a row of a Markdown table."""
    print("| " + " | ".join(f"{c:.4g}" if isinstance(c, float) else str(c) for c in cells) + " |", flush=True)


def header(*cells):
    """Begin a Markdown table."""
    print(f"\n({gigaflops():.0f} GFLOP/s)\n")
    row(*cells)
    print("|---" * len(cells) + "|")


def in_release(benchmark, *arguments):
    """What a benchmark prints with ``--json`` when it imports the last release, unpacked into build/."""
    folder = ROOT / "build" / f"stabman-{RELEASE}"
    if not folder.exists():
        archive = subprocess.run(["git", "archive", RELEASE, *BUILT_FROM], cwd=ROOT, capture_output=True)
        if archive.returncode:
            print(f"skipped: commit {RELEASE} is not in this clone")
            sys.exit(0)
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
        # The release gets its compiled kernels too.
        install = ["-m", "pip", "install", "--quiet", "--no-deps", "--target", "installed", "."]
        subprocess.run([sys.executable, *install], cwd=folder, check=True)
    environment = os.environ | {"PYTHONPATH": str(ROOT), "STABMAN_DATA": str(DATA.resolve())}
    command = [sys.executable, "-m", f"benchmarks.{benchmark}", "--json", *arguments]
    return json.loads(
        subprocess.run(
            command, cwd=folder / "installed", env=environment, stdout=subprocess.PIPE, check=True
        ).stdout
    )


@contextmanager
def within(seconds):
    """Raise `TimeoutError` in a block that takes longer."""

    def expire(*details):
        raise TimeoutError

    signal.signal(signal.SIGALRM, expire)
    signal.alarm(seconds)
    try:
        yield
    finally:
        signal.alarm(0)
