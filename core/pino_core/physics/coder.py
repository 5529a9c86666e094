"""Coders as arrays, text and bytes, and switches pinned to one state.

A coder is a (Q,) uint8 array. Element q − 1 is switch q; 1 is open and 0 is short.
"""

import functools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pino_core.support.arrays import Bits, as_array
from pino_core.support.errors import InputError

FREE = -1
"""In an array of pins, a switch that a solver may set. Others hold their coder bit."""

PinArray = NDArray[np.int8]


def as_coders(values: ArrayLike, num_switches: int, name: str = "the coder") -> Bits:
    """Check one coder (Q,) or several (N, Q), and return a uint8 copy."""
    array = as_array(values, name)
    if array.ndim not in (1, 2) or array.shape[-1] != num_switches:
        raise InputError(
            f"{name} has shape {array.shape}, but the antenna has {num_switches} switches"
        )
    if array.dtype.kind not in "biuf" or ((array != 0) & (array != 1)).any():
        raise InputError(f"{name} must hold only 0 and 1")
    return array.astype(np.uint8, order="C")


def coder_to_text(coder: Bits) -> str:
    """A string of 0 and 1, switch 1 first."""
    return "".join(map(str, coder.tolist()))


def coder_from_text(text: str, num_switches: int) -> Bits:
    if len(text) != num_switches or text.strip("01"):
        raise InputError(f"a coder is {num_switches} characters, each 0 or 1; got {text[:80]!r}")
    return np.array([int(bit) for bit in text], np.uint8)


def coder_to_bytes(coder: Bits) -> bytes:
    """Switch q goes in bit (q − 1) mod 8 of byte ⌊(q − 1)/8⌋, least significant first."""
    return np.packbits(coder, bitorder="little").tobytes()


def coder_from_bytes(data: bytes, num_switches: int, name: str = "the coder") -> Bits:
    size = (num_switches + 7) // 8
    if len(data) != size:
        raise InputError(f"{name} has {len(data)} bytes, but {num_switches} switches need {size}")
    if data[-1] >> (num_switches - 8 * (size - 1)):
        raise InputError(f"{name} sets a bit past switch {num_switches}")
    return np.unpackbits(np.frombuffer(data, np.uint8), count=num_switches, bitorder="little")


@dataclass(frozen=True, kw_only=True)
class Pins:
    """Switches held open or shorted, such as a stuck diode, by their numbers from 1 to Q.

    Each may be given as any sequence or NumPy array of numbers, and is kept as a tuple.
    """

    open: Sequence[int] = ()
    short: Sequence[int] = ()

    def __post_init__(self) -> None:
        for state in ("open", "short"):
            object.__setattr__(self, state, _switch_numbers(getattr(self, state), state))

    def __or__(self, other: "Pins") -> "Pins":
        if not (other.open or other.short):
            return self
        return Pins(open=(*self.open, *other.open), short=(*self.short, *other.short))

    def to_array(self, num_switches: int) -> PinArray:
        """(Q,) the bit that each switch is held at, or `FREE`."""
        pins = _all_free(num_switches).copy()
        if not (self.open or self.short):
            return pins
        for bit, state, numbers in ((1, "open", self.open), (0, "short", self.short)):
            for number in numbers:
                if not isinstance(number, Integral) or not 1 <= number <= num_switches:
                    raise InputError(
                        f"switch {number} is pinned {state}, but the switches are numbered "
                        f"1 to {num_switches}"
                    )
                if pins[number - 1] == 1 - bit:
                    raise InputError(f"switch {number} is pinned both open and short")
                pins[number - 1] = bit
        return pins


def _switch_numbers(given: Any, state: str) -> tuple[int, ...]:
    if isinstance(given, np.ndarray | np.generic):
        given = given.tolist()
    numbers = tuple(given) if isinstance(given, Iterable) else () if given is None else (given,)
    if any(isinstance(number, bool | np.bool_) for number in numbers):
        raise InputError(
            f"the switches pinned {state} are a mask, but must be numbers from 1; "
            "give np.flatnonzero(mask) + 1"
        )
    return numbers


@functools.cache
def _all_free(num_switches: int) -> PinArray:
    return np.full(num_switches, FREE, np.int8)


def apply_pins(coders: Bits, pins: PinArray) -> Bits:
    """A copy of `coders` (..., Q) with each pinned switch in its state."""
    return np.where(pins == FREE, coders, pins).astype(np.uint8)
