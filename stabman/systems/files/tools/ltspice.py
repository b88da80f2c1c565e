"""LTspice's export of an AC analysis: the frequency, then a pair for each trace.

A pair is decibels and degrees in brackets, or a real and an imaginary part. A stepped analysis repeats the
sweep, each time under a line that names the step.
"""

import re

import numpy as np

from ....errors import InputError
from ..responses.measured import HERTZ, Measured, from_decibels, from_polar
from ..text import line_error

_NUMBER = r"[-+]?\d+(?:\.\d*)?(?:[eE][-+]?\d+)?"
_HEADER = re.compile(r'^[ "]*Freq\."?[\t ,;]+(.*)\n', re.IGNORECASE | re.MULTILINE)
_FREQUENCY = re.compile(r'\s*"?([-+]?\d+(?:(?:\.|,(?=\d[\deE+-]*"?[\t;]))\d*)?(?:[eE][-+]?\d+)?)(?=["\s,;])')
_POLAR = re.compile(rf'\(({_NUMBER}) ?dB"?[,;\t] ?"?({_NUMBER})[^\d)]{{1,3}}\)')
_CARTESIAN = re.compile(rf"({_NUMBER}),({_NUMBER})")
_TRACE = re.compile(r"(?:[^\t,;\"(]|\([^)]*\))+")
#: A voltage, a current, or a parameter of a two-port such as ``Zin(v1)``. A unit in the brackets is none.
_TRACE_NAME = re.compile(r"(?i)\b(?:[VI]\w?|[ZY](?:in|out)|[SZYH]\d\d)\((?!db\)|deg|rad\)|ohms?\))")
_STEP = "Step Information:"


def is_ltspice(start: str) -> bool:
    """Whether a text has its header, with pairs below it or with traces such as ``V(out)``."""
    header = _HEADER.search(start)
    if header is None:
        return False
    names_a_trace = _TRACE_NAME.search(header[1]) and re.search(rf"\t{_NUMBER},{_NUMBER}", start)
    return bool(names_a_trace or _POLAR.search(start))


def read_ltspice(text: str, variable: str | None) -> Measured:
    """Read a response.

    Choose it by `variable`: a trace's name, a step's description, or both with a space between.
    """
    header = _HEADER.search(text)
    assert header is not None
    traces = [name.strip() for name in _TRACE.findall(header[1]) if name.strip()]
    pair = _POLAR if _POLAR.search(text) else _CARTESIAN
    steps: dict[str, list[list[float]]] = {}
    step = ""
    for line, row in enumerate(text[header.end() :].split("\n"), text.count("\n", 0, header.end()) + 1):
        if _STEP in row:
            step = re.sub(r"\s*\((Step|Run):.*", "", row.partition(_STEP)[2]).strip(' \t",;')
            if step in steps:  # a parameter that is not named has changed
                step = f"{step} (step {len(steps) + 1})"
        elif row.strip(' \t",;'):
            steps.setdefault(step, []).append(_numbers(line, row, pair, len(traces)))

    sweeps = {
        f"{trace if len(traces) > 1 else ''} {step if len(steps) > 1 else ''}".strip(): (k, step)
        for k, trace in enumerate(traces)
        for step in steps
    }
    if not sweeps:
        raise InputError("there are no rows of numbers; export the traces of an AC analysis as text")
    if len(sweeps) > 1 and variable not in sweeps:
        raise InputError(
            f"there are several sweeps; choose one with variable=, of {', '.join(map(repr, sweeps))}"
        )
    if len(sweeps) == 1 and variable not in (None, traces[0], step, f"{traces[0]} {step}"):
        raise InputError(f"there is no trace {variable!r}; the only one is {traces[0]!r}; leave variable out")
    k, step = sweeps[variable or ""] if len(sweeps) > 1 else sweeps[""]
    frequencies, first, second = np.array(steps[step])[:, [0, 2 * k + 1, 2 * k + 2]].T
    if pair is _POLAR:
        response = from_polar(from_decibels(first), second)
    else:
        response = first + 1j * second
    units = "dB and deg" if pair is _POLAR else "real and imag"
    return Measured(response, HERTZ * frequencies, {"Freq.": "Hz", traces[k]: units})


def _numbers(line: int, row: str, pair: re.Pattern[str], traces: int) -> list[float]:
    frequency = _FREQUENCY.match(row)
    rest = "" if frequency is None else row[frequency.end() :]
    pairs = pair.findall(rest)
    if frequency is None or len(pairs) != traces or pair.sub("", rest).strip(' \t",;'):
        raise line_error(
            "", line, f"expected a frequency and a pair of numbers for each trace, not {row[:80]!r}"
        )
    return [float(frequency[1].replace(",", ".")), *(float(part) for each in pairs for part in each)]
