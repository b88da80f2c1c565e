"""Run the named benchmarks, or all of them, each in a process of its own with one BLAS thread."""

import os
import subprocess
import sys
from pathlib import Path

available = sorted(
    p.stem
    for p in Path(__file__).parent.glob("[a-z]*.py")
    if p.stem != "common" and not p.stem.endswith("_problems")
)
names = sys.argv[1:] or available
if unknown := set(names) - set(available):
    sys.exit(f"unknown benchmark {', '.join(sorted(unknown))}; there are: {', '.join(available)}")
environment = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1", "MKL_NUM_THREADS": "1", **os.environ}
failures = 0
for name in names:
    print(f"\n## {name}\n", flush=True)
    failures += subprocess.call([sys.executable, "-m", f"benchmarks.{name}"], env=environment) != 0
sys.exit(failures)
