"""Quantities as engineers write them: 2.4GHz, 0.3 nH, 50fF, 10mW."""

import math
import re
from decimal import Decimal

from pino_core.support.errors import InputError

LIGHT_M_PER_S = 299_792_458.0
FREE_SPACE_OHM = 376.7303

_EXPONENTS = {"f": -15, "p": -12, "n": -9, "u": -6, "µ": -6, "μ": -6, "m": -3, "": 0}
_EXPONENTS |= {"k": 3, "K": 3, "M": 6, "G": 9, "T": 12}
_NUMBER = r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d{1,3})?"


def parse_quantity(text: str, unit: str) -> float:
    """The value in `unit` ("Hz", "W", "ohm", "H" or "F") of a number with an optional SI prefix."""
    spelling = "ohms?|Ω" if unit == "ohm" else unit
    word = text.upper() if unit == "Hz" else text  # nobody means millihertz
    match = re.fullmatch(rf"\s*({_NUMBER})\s*([{''.join(_EXPONENTS)}]?)(?i:{spelling})?\s*", word)
    if match and math.isfinite(value := float(Decimal(match[1]).scaleb(_EXPONENTS[match[2]]))):
        return value
    example = {"Hz": "2.4GHz", "W": "10mW", "ohm": "1.5 or 10k", "H": "0.3nH", "F": "50fF"}[unit]
    raise InputError(f"{text!r} is not a value in {unit}, as in {example}")


def format_hz(frequency_hz: float) -> str:
    for prefix, scale in (("G", 1e9), ("M", 1e6), ("k", 1e3)):
        if frequency_hz >= scale:
            return f"{frequency_hz / scale:.7g} {prefix}Hz"
    return f"{frequency_hz:.7g} Hz"
