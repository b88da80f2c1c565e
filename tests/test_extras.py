"""What gets imported."""

import subprocess
import sys

from .support import ROOT

WITHOUT_EXTRAS = """
import sys
sys.modules.update(dict.fromkeys(["matplotlib", "control", "h5py", "dask", "distributed", "slycot"]))
import stabman
plant = stabman.Plant(1, 1).with_lq_channels(1, 1)
stabman.design_lqr(plant, 1, 1), stabman.design_h2(plant), stabman.stabilize(plant)
stabman.design_hinf(plant, starts=1)
try:
    stabman.plot
except ImportError as error:
    print(error)
"""


def test_extras_are_neither_needed_nor_loaded():
    def output(code):
        return subprocess.run(
            [sys.executable, "-c", code], capture_output=True, text=True, check=True, cwd=ROOT
        ).stdout

    assert "stabman[plot]" in output(WITHOUT_EXTRAS)
    loaded = output("import stabman, sys; print(*sys.modules)").split()
    assert not {"matplotlib", "control", "h5py", "dask", "slycot"} & set(loaded)
