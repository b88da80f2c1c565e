"""The words that a heading may have, in lower case and without accents."""

import math
from enum import Enum

from .measured import HERTZ


class Quantity(Enum):
    """What a column holds."""

    FREQUENCY = "frequency"
    REAL = "real"
    IMAGINARY = "imag"
    MAGNITUDE = "magnitude"
    PHASE = "phase"
    #: Known, and no part of a response.
    OTHER = "other"
    UNKNOWN = "unknown"


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


FREQUENCY = _words(
    "frequency frequencies freq frq omega frequenz kreisfrequenz frequence frecuencia frequenza frequencia "
    "frekvens frequentie \u03c9 \u9891\u7387 \u5468\u6ce2\u6570 \u0447\u0430\u0441\u0442\u043e\u0442\u0430"
)
REAL = _words("re real realteil reel reelle")
IMAGINARY = _words("im img imag imaginary imaginarteil imaginaire")
#: A magnitude without a unit is a ratio. A gain without one is as often in decibels.
MAGNITUDE = _words("mag magn magnitude abs modulus module modulo mod betrag magnitud ratio spl \u5e45\u503c")
GAIN = _words("gain verstarkung ganancia guadagno ganho \u589e\u76ca \u5229\u5f97 \u30b2\u30a4\u30f3")
#: Words for an amplitude, which may be the response's or the test signal's.
AMPLITUDE = _words("amplitude amplitud ampl amp level pegel \u632f\u5e45 \u5e45\u5ea6")
#: Words for an attenuation, which may be the response's or the setting of an input.
ATTENUATION = _words("attenuation atten att loss dampfung daempfung rejection isolation")
PHASE = _words(
    "phase pha phs ph phz phi theta angle ang arg argument fase faz winkel phasenwinkel phasengang "
    "\u03c6 \u03b8 \u76f8\u4f4d \u4f4d\u76f8 \u0444\u0430\u0437\u0430"
)
#: Words that turn a phase's sign.
NEGATING = _words("minus neg negative lag")

#: A heading with any of these words is no part of the response, whatever else it says.
OTHER = _words(
    "snr sinad thd noise floor coherence coh koharenz sigma std stdev stddev dev deviation sd var variance "
    "error err uncertainty unc ci tolerance tol residual margin limit mask min max upper lower time "
    "timestamp "
    "date period delay index idx point points sample samples sampling count psd asd density power distortion "
    "harmonic crosstalk bandwidth rbw ifbw bw resolution temperature temp offset bias range "
    "attenuator squared "
    "inverse inv reciprocal vswr swr weight weighting skip"
)
#: Words that make a magnitude the level of the test signal.
DRIVE = _words("drive source src excitation stimulus generator gen wavegen osc injection")

#: Words that say nothing about which signal a column belongs to.
FILLERS = _words(
    "in of the part value values unit units measured meas data unwrapped wrapped shift difference diff lead "
    "total complex formatted insertion return"
)
#: Names of a response. A column in dB or degrees under such a name, or under a symbol, needs no other word.
RESPONSES = _words(
    "response transfer function tf frf bode loop open closed ol cl plant system sys sensitivity dut "
    "trace tr ch "
    "channel out output vout vin vo vi impedance admittance result s11 s21 s12 s22"
)

#: The symbols of a voltage and a current.
SIGNALS = _words("e u v i")
#: The symbols of an impedance and an admittance, which are ratios and so a response.
RATIOS = _words("z y")

#: Radians per second, or degrees, in one of each unit.
FREQUENCY_UNITS = {
    "hz": HERTZ,
    "hertz": HERTZ,
    "cps": HERTZ,
    "radps": 1.0,
    "rpm": HERTZ / 60,
    "cpm": HERTZ / 60,
}
PHASE_UNITS = dict.fromkeys(
    _words("deg degs degree degrees grad degre degres grados \u5ea6"), 1.0
) | dict.fromkeys(_words("rad rads radian radians"), 180 / math.pi)
#: The units of signals, which a magnitude or its reference may have.
SIGNAL_UNITS = _words(
    "V Vpp Vpk Vp Vrms volt volts Volt Volts A App Arms Ohm Ohms ohm ohms OHM \u03a9 S m N Nm Pa g s "
    "rad deg W T F"
)
PREFIXES = {
    **{"p": 1e-12, "n": 1e-9, "u": 1e-6, "\u03bc": 1e-6, "m": 1e-3, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9},
    **{"T": 1e12, "nano": 1e-9, "micro": 1e-6, "milli": 1e-3, "kilo": 1e3, "mega": 1e6, "giga": 1e9},
}
