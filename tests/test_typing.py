"""What an editor and mypy learn from the public functions."""

import inspect
import re
import subprocess
import sys
from typing import Any

import stabman

from .support import ROOT


def test_no_public_function_has_an_argument_typed_any():
    functions = [item for name in stabman.__all__ if inspect.isfunction(item := getattr(stabman, name))]
    for function in [*functions, stabman.Plant, stabman.StateSpace, stabman.StabilizingGains]:
        for parameter in inspect.signature(function).parameters.values():
            assert parameter.annotation not in (Any, parameter.empty), (function, parameter.name)


def test_mypy_accepts_the_readme_and_rejects_mistakes(tmp_path):
    code = "".join(
        re.findall(r"^```python\n(.*?)^```", (ROOT / "README.md").read_text(), re.DOTALL | re.MULTILINE)
    )
    mistakes = [
        'stabman.design_lqr(plant, 1, 1, order="2")',
        "stabman.design_hinf(K)",
        'stabman.design_h2(plant, optimizer="BFGS")',
    ]
    (script := tmp_path / "script.py").write_text(code + "\n".join(mistakes))
    report = subprocess.run(
        [sys.executable, "-m", "mypy", script], capture_output=True, text=True, cwd=ROOT
    ).stdout
    lines = [int(line) - code.count("\n") for line in re.findall(r":(\d+): error", report)]
    assert lines == [1, 2, 3], report
