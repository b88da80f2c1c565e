"""A column's heading, parsed into a sign, a quantity, and a unit with its prefix."""

import re
import unicodedata
from typing import NamedTuple

from . import words
from .words import Quantity

_PREFIX = r"(?i:nano|micro|milli|kilo|mega|giga)-?|[pnu\u03bcmkKMGT]"
#: The degree sign, also as other code pages show it.
_DEGREE = re.compile(
    r"\xc2?[\xb0\xba\u02da]|\xa1\xe3|\ufffd\u2039|(?<=[(\[])[\ufffd\xa1\xf8](?=[)\]])|\ufffd+$"
)
_RATE = re.compile(r"(?i)rad(?:ian)?s?[ _]*(?:/|per|p|[ _*.\xb7])[ _]*s(?:ec(?:ond)?)?(?:\^?-1)?(?![a-z/])")
_PER_MINUTE = re.compile(r"(?i)\b(?:r|rev|u|1)/min\b")
_REFERENCE = re.compile(r"(?i)(?<=db)[ ,]*(?:re|ref|rel)\b\.?(?:\s*to\b)?\s*([\d.]+(?:e-?\d+)?)?\s*([^)\]]*)")
_MINUS = re.compile(r"^\s*-\s*(?=\S)|(?<=[\s(\[:_])-(?=[^\W\d_]|\|)")
#: A factor, a power or a logarithm that the numbers have been through.
_TRANSFORMED = re.compile(
    r"""(?<![a-z])[x*\xd7]\ ?\d | 10\^ | \de-?\d | /\ ?\d | \b\d{2,}\ ?[a-z]?hz[)\]]  # a factor
    | \^\ ?-?\d | \*\* | \|2 | \b1\ ?/\ ?[a-z|]                                     # a power
    | \bln\b | neper | \bnp\b                                                       # a natural logarithm
    | \bpi\b | \u03c0 | cycles?[)\]] | turns?[)\]]                                  # another unit of angle
    """,
    re.IGNORECASE | re.VERBOSE,
)
_LOGARITHM_OF_TWENTY = re.compile(
    r"(?i)20 ?[*.\xb7]? ?(?:log(?:10)?|lg)|log[ _]?mag(?:nitude)?\b(?!\()|\bmlog\b"
)
_TOKEN = re.compile(r"[^\W_]+")
#: Where glued words part: before a unit with its prefix, and between a word and a capital.
_GLUED = re.compile(
    rf"(?:(?<=[a-z])(?=[kMGT]Hz)|(?<=freq)|(?<=Freq))(?=(?:{_PREFIX})?[Hh][Zz]$)|(?<=.)(?=dB)"
)
_CAMEL = re.compile(
    r"(?:(?<=[a-z]{2})|(?<=^Re)|(?<=^Im))(?=[A-Z])|(?<=\d)(?=[A-Z][a-z])|(?<=[A-Z])(?=[A-Z][a-z]{2})"
)
_IMPEDANCE = re.compile(r"(?i)\b[zy](re|real|im|img|imag|mod|mag|abs|phz|phase)\b")


class Heading(NamedTuple):
    """What a column's heading says.

    `scale` converts the numbers to rad/s, to degrees, or to a unit without a prefix. It is None if the
    heading does not tell the unit.

    It is None if the heading does not tell the unit.
    """

    text: str
    quantity: Quantity
    scale: float | None = None
    sign: int = 1
    #: For a magnitude on a logarithmic scale: how many of its units make a factor of ten.
    per_decade: float | None = None
    #: The unit, as it was written.
    unit: str = ""
    #: The words that tell which signal it belongs to.
    label: frozenset[str] = frozenset()
    #: Whether a magnitude could also be the level of the drive, or a setting.
    is_doubtful: bool = False
    #: Whether a word names the quantity, and not only the unit.
    is_named: bool = True


class _Unit(NamedTuple):
    """A unit of one quantity. `is_level` says that it measures one signal, and not a ratio of two."""

    quantity: Quantity
    scale: float | None
    text: str
    per_decade: float | None = None
    is_level: bool = False


def parse_heading(text: str) -> Heading:
    """What a heading says. Where it says too little, the quantity is unknown or the scale is None."""
    plain = _normalized(text)
    reference = _REFERENCE.search(plain)
    plain = _REFERENCE.sub(" ", plain)
    minuses = len(_MINUS.findall(plain))
    signal, plain = _signal_unit(plain)
    tokens = _tokens(plain)
    units = [unit for unit in map(_unit_of, tokens) if unit is not None]
    others = {_folded(token) for token in tokens if _unit_of(token) is None}
    if others & words.OTHER or re.search(r"(?i)deg\s*[CF]\b|db\s*/|/\s*hz\b.*\bhz|sqrt|\u221a", plain):
        return Heading(text, Quantity.OTHER)

    named = _named_quantity(others, units, has_signal_unit=signal is not None)
    quantity = named or _quantity_of_units(units, plain)
    unit = next((unit for unit in units if unit.quantity is quantity), None)
    label = frozenset(others - _VOCABULARY)
    sign = (-1) ** (minuses + len(others & words.NEGATING))
    heading = Heading(text, quantity, None, sign, label=label, is_named=named is not None)

    if quantity is Quantity.MAGNITUDE:
        if reference is not None and unit is not None:
            unit = _with_reference(unit, reference)
        heading = _magnitude(heading, others, unit or signal, units)
    elif quantity in (Quantity.REAL, Quantity.IMAGINARY):
        if not any(each.per_decade for each in units):
            heading = heading._replace(
                scale=signal.scale if signal else 1.0, unit=signal.text if signal else ""
            )
    elif unit is not None and all(each.scale == unit.scale for each in units if each.quantity is quantity):
        heading = heading._replace(scale=unit.scale, unit=unit.text)

    is_logarithm = bool(others & {"log", "log10", "lg"}) and heading.per_decade is None
    if is_logarithm or _TRANSFORMED.search(plain) or (quantity is Quantity.FREQUENCY and sign < 0):
        return heading._replace(scale=None)
    return heading


_VOCABULARY = (
    words.FREQUENCY
    | words.REAL
    | words.IMAGINARY
    | words.MAGNITUDE
    | words.GAIN
    | words.AMPLITUDE
    | words.ATTENUATION
    | words.PHASE
    | words.NEGATING
    | words.FILLERS
    | {"lin", "linear", "log"}
)


def _normalized(text: str) -> str:
    """The heading with its symbols spelt as words."""
    text = _DEGREE.sub(" deg ", text).replace("\u2212", "-").replace("\u2013", "-")
    text = unicodedata.normalize("NFKC", text).replace("\u2032", "'")
    text = re.sub(r"(?<=['\"]) ?\([ab]\)", "", text)  # Z'(a) and Z''(b) are the parts of a + j b
    text = re.sub(r"(?<=\w)(''|\")", " imag ", text)
    text = re.sub(r"(?<=\b[ZY])'", " real ", text)
    text = re.sub(r"\|([^|]+)\|(?![2^])", r" abs \1 ", text).replace("\u2220", " angle ")
    text = _IMPEDANCE.sub(r"\1", text)
    text = _LOGARITHM_OF_TWENTY.sub(" mag dB ", text)
    return _PER_MINUTE.sub("rpm", _RATE.sub("radps", text))


def _folded(token: str) -> str:
    """The token in lower case, and without the accents of Latin letters."""
    return (
        re.sub(r"[\u0300-\u036f]", "", unicodedata.normalize("NFD", token.lower()))
        if token < "\u0250"
        else token.lower()
    )


def _tokens(text: str) -> list[str]:
    found: list[str] = []
    for token in _TOKEN.findall(text):
        if _unit_of(token) is not None:
            found.append(token)
            continue
        for part in _GLUED.split(token):
            found += [part] if _unit_of(part) is not None else _unglued(part)
    return [token for token in found if token]


def _unglued(token: str) -> list[str]:
    """The words of ``PhaseDeg``, or of ``gaindb``."""
    parts = re.fullmatch(r"(?i)([a-z]+?)(db|deg|rad|k?hz)", token)
    if parts is not None and parts[1].lower() in _VOCABULARY | {"f"}:
        return list(parts.groups())
    return _CAMEL.split(token)


def _unit_of(token: str) -> _Unit | None:
    """The unit of frequency, of angle or of level that a token spells, with its prefix."""
    lower = _folded(token)
    if level := re.fullmatch(
        r"(?:db|decibels?)(10|20)?(?:([mu\u03bc]?)([vaw]|fs|spl|ohm|\u03c9)(?:rms|pk)?|([mu]))?", lower
    ):
        scale = words.PREFIXES.get(level[2] or "", 1.0)
        is_level = bool(level[3] or level[4]) and level[3] not in ("ohm", "\u03c9")
        return _Unit(Quantity.MAGNITUDE, scale, token, float(level[1] or 20), is_level)
    for quantity, table in (Quantity.FREQUENCY, words.FREQUENCY_UNITS), (Quantity.PHASE, words.PHASE_UNITS):
        if lower in table:
            return _Unit(quantity, table[lower], token.replace("radps", "rad/s"))
        prefix = re.match(_PREFIX + "|g", token)
        if prefix is not None and lower[prefix.end() :] in table:
            factor = _prefix_value(prefix[0], token)
            value = None if factor is None else factor * table[lower[prefix.end() :]]
            return _Unit(quantity, value, token.replace("radps", "rad/s"))
    return None


def _prefix_value(prefix: str, token: str) -> float | None:
    if token == "mhz":  # in a heading without capitals it may be milli or mega
        return None
    return words.PREFIXES.get(prefix.replace("g", "G")) or words.PREFIXES.get(prefix.lower())


def _signal_unit(text: str) -> tuple[_Unit | None, str]:
    """The unit of a signal or of a ratio of signals, such as mV/V or kOhm, and the heading without it."""
    bracketed = [
        match.span(1) for match in re.finditer(r"[(\[]\s*((?:[^()\[\]]|\([^()]*\))+?)\s*[)\]]", text)
    ]
    trailing = [match.span(1) for match in re.finditer(r"[/_ ,]\s*(?=([^\s_(\[]+)\s*$)", text)]
    for start, stop in [*reversed(bracketed), *trailing, (0, len(text))]:
        is_argument = (
            start > 1 and text[start - 1] == "(" and re.search(r"(?i)\b(re|im|v|i)$", text[: start - 1])
        )
        unit = None if is_argument else _ratio_of(text[start:stop].strip())
        if unit is not None:
            return unit, f"{text[:start]} {text[stop:]}"
    return None, text


def _ratio_of(text: str) -> _Unit | None:
    if text in ("-", "1", "x", "a.u."):
        return _Unit(Quantity.MAGNITUDE, 1.0, text)
    if text == "%":
        return _Unit(Quantity.MAGNITUDE, 0.01, text)
    top, *bottom = (part.strip("() ") for part in text.replace("radps", "rad/s").split("/"))
    scales = [_signal_scale(part) for part in (top, *bottom)]
    if None in scales or (not bottom and _unit_of(top) is not None) or text.endswith(("radps", "rad/s")):
        return None
    scale = 1.0
    for k, each in enumerate(scales):
        scale *= (each or 1.0) ** (-1 if k else 1)
    # An impedance and an admittance are ratios, with a unit of their own.
    is_level = not bottom and re.search(r"(?i)ohms?$|\u03c9$|^\w?S$", top) is None
    return _Unit(Quantity.MAGNITUDE, scale, text, is_level=is_level)


def _signal_scale(text: str) -> float | None:
    """The value of a signal unit's prefix, or 1; None if it is no such unit."""
    name = re.sub(r"\^?[23]$", "", text)
    power = int(text[-1]) if name != text else 1
    if name in words.SIGNAL_UNITS or name in ("kg", "rpm", "Hz"):
        return 1.0
    prefix = re.match(_PREFIX, name)
    if prefix is None or name[prefix.end() :] not in words.SIGNAL_UNITS:
        return None
    return (_prefix_value(prefix[0], name) or 1.0) ** power


def _with_reference(unit: _Unit, reference: re.Match[str]) -> _Unit:
    """Decibels relative to a stated quantity, as in ``dB re 1 mm/N``."""
    base = _ratio_of(reference[2].strip()) or _Unit(Quantity.MAGNITUDE, 1.0, "")
    scale = float(reference[1] or 1) * (base.scale or 1.0)
    return unit._replace(scale=scale, text=f"{unit.text}{reference[0]}", is_level=base.is_level)


def _named_quantity(others: set[str], units: list[_Unit], *, has_signal_unit: bool) -> Quantity | None:
    """The quantity that the words name. A part of a gain is that part, as in ``Gain (Real)``."""
    kinds = {unit.quantity for unit in units}
    parts = [
        quantity
        for quantity, known in (
            (Quantity.REAL, words.REAL),
            (Quantity.IMAGINARY, words.IMAGINARY),
            (Quantity.PHASE, words.PHASE),
        )
        if others & known
    ]
    names_a_size = bool(others & (words.MAGNITUDE | words.AMPLITUDE | words.ATTENUATION))
    if len(parts) > 1 or (parts and names_a_size):
        return Quantity.UNKNOWN
    if parts:
        return parts[0]
    if names_a_size:
        return Quantity.MAGNITUDE
    if others & words.GAIN or (others & words.NEGATING and not has_signal_unit):
        return Quantity.PHASE if kinds == {Quantity.PHASE} else Quantity.MAGNITUDE
    is_symbol = others in ({"f"}, {"w"})
    if (others & words.FREQUENCY or is_symbol) and (
        kinds <= {Quantity.FREQUENCY} or "response" not in others
    ):
        return Quantity.FREQUENCY
    return Quantity.MAGNITUDE if others & {"lin", "linear"} else None


def _quantity_of_units(units: list[_Unit], text: str) -> Quantity:
    kinds = {unit.quantity for unit in units}
    if len(kinds) == 1:
        return kinds.pop()
    is_a_ratio = not kinds and re.search(r"\w\)?/\w", text) is not None
    return Quantity.MAGNITUDE if is_a_ratio else Quantity.UNKNOWN


def _magnitude(heading: Heading, others: set[str], unit: _Unit | None, units: list[_Unit]) -> Heading:
    is_loss = bool(others & words.ATTENUATION)
    is_amplitude = bool(others & words.AMPLITUDE)
    if others & words.DRIVE:
        return Heading(heading.text, Quantity.OTHER)
    if unit is None and units:  # as in "Amplitude (deg)"
        unit = _ratio_of(f"{units[0].text}/s")
        unit = unit and unit._replace(text=units[0].text, is_level=True)
    if unit is None:
        is_linear = not others & words.GAIN or bool(
            others & {"lin", "linear", "abs", "ratio", "mag", "magnitude"}
        )
        hides_a_level = any("db" in word or "log" in word for word in others) or {"d", "b"} <= others
        unit = _Unit(
            Quantity.MAGNITUDE, 1.0 if is_linear and not hides_a_level else None, "", None, is_amplitude
        )
    sign = -heading.sign if is_loss else heading.sign
    # The inverse of a ratio has no agreed form, except in decibels.
    scale = None if sign < 0 and unit.per_decade is None else unit.scale
    return heading._replace(
        scale=scale,
        sign=sign,
        per_decade=unit.per_decade,
        unit=unit.text,
        is_doubtful=is_loss or unit.is_level,
    )
