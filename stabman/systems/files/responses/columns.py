"""Which columns hold the frequency and the response, and their values in our units."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ....checks import Array
from ....errors import InputError
from . import words
from .headings import Heading, parse_heading
from .measured import Measured, from_decibels, from_polar
from .words import Quantity

#: Two forms of one signal agree if they typically differ by less than this fraction, which allows for
#: rounding.
ROUNDED = 2e-2
#: Two signals are equal if their relative difference stays below this everywhere.
SAME = 1e-3

VOCABULARY = (
    'the frequency in "Hz" or "rad/s", then "real" and "imag", or "magnitude" or "dB" and a phase in '
    '"deg" or "rad"; None skips a column'
)


class Unclear(InputError):
    """Headings that do not tell which columns are meant. `choices` are the readings that they leave open."""

    def __init__(self, cause: str, choices: Sequence[Sequence[int]] = ()) -> None:
        super().__init__(cause)
        self.choices = choices


class Selection(NamedTuple):
    """The columns that may be the frequency, and each pair or complex column that may be the response."""

    frequencies: list[int]
    responses: list[tuple[int, ...]]


def named_columns(columns: Sequence[str | None]) -> list[Heading]:
    """The headings that the keyword ``columns`` stands for."""
    if isinstance(columns, str) or not all(name is None or isinstance(name, str) for name in columns):
        raise InputError(f"columns must be a list with a name for each column: {VOCABULARY}")
    headings = [parse_heading("MHz" if name == "mhz" else name or "skip") for name in columns]
    for name, heading in zip(columns, headings, strict=True):
        if heading.scale is None and heading.quantity is not Quantity.OTHER and name != "complex":
            raise InputError(f"{name!r} in columns does not tell a quantity and its unit; give {VOCABULARY}")
    return headings


def select(headings: Sequence[Heading], complex_columns: Sequence[int]) -> Selection:
    """The columns whose headings are known. Whether several of them agree is left to their values."""

    def having(quantity: Quantity) -> list[int]:
        return [
            k for k, each in enumerate(headings) if each.quantity is quantity and k not in complex_columns
        ]

    frequencies = _preferring(having(Quantity.FREQUENCY), lambda k: headings[k].is_named)
    frequencies = _preferring(frequencies, lambda k: headings[k].scale is not None)
    responses: list[tuple[int, ...]] = [
        (k,) for k in complex_columns if headings[k].quantity is not Quantity.OTHER
    ]
    for k in having(Quantity.IMAGINARY):
        responses += [(real, k) for real in _partners(headings, k, having(Quantity.REAL))]
    polar = [
        (size, k)
        for k in having(Quantity.PHASE)
        for size in _magnitudes(headings, k, having(Quantity.MAGNITUDE))
    ]
    # Polar columns beside others are a second view, and need not be clear.
    responses += [pair for pair in polar if not responses or not _doubt(headings, pair)]

    if any(headings[each[0]].label & words.RATIOS for each in responses):
        responses = [each for each in responses if not headings[each[0]].label & words.SIGNALS] or responses
    if not frequencies or not responses:
        lacking = "response" if frequencies else "frequency"
        raise Unclear(f"no columns are known to hold the {lacking}")
    choices = [(frequencies[0], *response) for response in responses]
    for chosen in (frequencies, *responses):
        if doubt := _doubt(headings, chosen):
            raise Unclear(doubt, choices)
    return Selection(frequencies, responses)


def _preferring(columns: list[int], is_better: Callable[[int], bool]) -> list[int]:
    return [k for k in columns if is_better(k)] or columns


def _partners(headings: Sequence[Heading], column: int, candidates: list[int]) -> list[int]:
    """The candidate columns of the same signal as `column`, or else those whose label extends or shortens its
    label.
    """
    own = headings[column].label
    same = [k for k in candidates if headings[k].label == own]
    return same or [k for k in candidates if _are_compatible(headings[k].label, own)]


def _are_compatible(first: frozenset[str], second: frozenset[str]) -> bool:
    """Whether two labels may name one signal. An analyser shows its magnitude and its phase as two traces."""
    if all(any(re.fullmatch(r"tr(ace)?\d*", word) for word in label) for label in (first, second)):
        first, second = (
            frozenset(w for w in label if not re.fullmatch(r"(tr|trace)?\d*", w)) for label in (first, second)
        )
    return first <= second or second <= first


def _magnitudes(headings: Sequence[Heading], phase: int, candidates: list[int]) -> list[int]:
    """The magnitude columns that could go with a phase column. A phase without a label may go with any."""
    if headings[phase].label:
        own = _partners(headings, phase, candidates)
        clear = [k for k in candidates if not headings[k].is_doubtful and not headings[k].label]
        candidates = (
            own if not all(headings[k].is_doubtful for k in own) else own + [k for k in clear if k not in own]
        )
    candidates = _preferring(candidates, lambda k: not headings[k].is_doubtful)
    if any(headings[k].is_named and headings[k].label == headings[phase].label for k in candidates):
        # Beside the magnitude itself, some other thing in decibels is not meant.
        candidates = [k for k in candidates if _is_known(headings[k])]
    return candidates


def _doubt(headings: Sequence[Heading], chosen: Sequence[int]) -> str | None:
    """Why these columns cannot be taken as they are headed, if they cannot."""
    if len(chosen) == 1 and headings[chosen[0]].quantity is not Quantity.FREQUENCY:
        return None  # a complex number has no unit to mistake
    labels = {headings[k].label for k in chosen}
    for k in chosen:
        heading = headings[k]
        if heading.scale is None:
            return f"the heading {heading.text!r} does not tell the unit"
        if not _is_known(heading) and len(labels) > 1:
            return f"the heading {heading.text!r} does not tell the quantity"
        if heading.is_doubtful and any(
            other.quantity is Quantity.UNKNOWN and other.label for other in headings
        ):
            return f"{heading.text!r} may be a level or a setting, and another column the response"
    return None


def _is_known(heading: Heading) -> bool:
    return heading.is_named or all(map(_is_signal_name, heading.label))


def _is_signal_name(word: str) -> bool:
    return (
        word in words.RESPONSES or re.fullmatch(r"[a-z]{0,2}\d*|(ch|tr|trace|channel)\d+", word) is not None
    )


def measured_of(headings: Sequence[Heading], selection: Selection, values: dict[int, Array]) -> Measured:
    """The response, if all the columns that could be meant say the same."""
    frequency, *other_frequencies = selection.frequencies
    chosen, *other_responses = selection.responses
    frequencies = _converted(headings[frequency], values[frequency])
    for k in other_frequencies:
        if not _agree(frequencies, _converted(headings[k], values[k]), roughly=True):
            raise Unclear("there is more than one frequency", [(k, *chosen) for k in selection.frequencies])

    response = _response(headings, chosen, values)
    for other in other_responses:
        is_one_signal = len({headings[k].label for k in (*chosen, *other)}) == 1 and not set(chosen) & set(
            other
        )
        if not _agree(response, _response(headings, other, values), roughly=is_one_signal):
            choices = [(frequency, *each) for each in selection.responses]
            raise Unclear("there is more than one response", choices)
    columns = {headings[k].text: name_of(headings[k]) for k in (frequency, *chosen)}
    return Measured(response, frequencies, columns)


def _converted(heading: Heading, values: Array) -> Array:
    """A column's values in rad/s, in degrees, or as a plain ratio."""
    values = heading.sign * values
    if heading.per_decade is not None:
        values = from_decibels(values * 20 / heading.per_decade)
    return values * (heading.scale or 1.0)


def _response(headings: Sequence[Heading], chosen: tuple[int, ...], values: dict[int, Array]) -> Array:
    first, *rest = (_converted(headings[k], values[k]) for k in chosen)
    if not rest:
        return first
    if headings[chosen[0]].quantity is Quantity.REAL:
        return first + 1j * rest[0]
    if (first < 0).any():
        raise Unclear(f"some of {headings[chosen[0]].text!r} are negative, so they may be in dB")
    return from_polar(first, rest[0])


def _agree(first: Array, second: Array, *, roughly: bool) -> bool:
    fractions = abs(first - second) / (abs(first) + 1e-300)
    return bool(np.median(fractions) <= ROUNDED if roughly else fractions.max() <= SAME)


def name_of(heading: Heading) -> str:
    """What the keyword ``columns`` would call a column. Where the unit is not told, it has the usual one."""
    sign = "-" if heading.sign < 0 else ""
    is_told = heading.scale is not None
    if heading.quantity is Quantity.FREQUENCY:
        return heading.unit if is_told else "Hz"
    if heading.quantity is Quantity.PHASE:
        return sign + (heading.unit if is_told else "deg")
    if heading.per_decade is not None:
        return sign + heading.unit
    if heading.quantity is Quantity.UNKNOWN:
        return "complex"
    unit = f" ({heading.unit})" if is_told and heading.unit else ""
    return f"{sign}{heading.quantity.value}{unit}"
