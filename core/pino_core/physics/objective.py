"""What a coder is chosen to maximise."""

import cmath
from dataclasses import dataclass, field

from pino_core.support.errors import InputError

OBJECTIVES = ("normalized", "realized")


@dataclass(frozen=True)
class Objective:
    """A kind of gain, and the receiver that the feed drives.

    `normalized` is the paper's |gᵀe|² / ‖e‖² for the pattern e, which ignores mismatch and loss.
    `realized` is 16π R₀ |gᵀe|² / (η K |Z_in + Z₀|²), the power that reaches a receiver of
    impedance Z₀ = R₀ + jX₀. It is 1 on average for a lossless, matched, isotropic antenna.
    """

    name: str = "normalized"
    receiver_ohm: complex = field(default=50.0, kw_only=True)

    def __post_init__(self) -> None:
        if self.name not in OBJECTIVES:
            raise InputError(f"unknown objective {self.name!r}; use {' or '.join(OBJECTIVES)}")
        if not cmath.isfinite(self.receiver_ohm) or not 1e-6 <= self.receiver_ohm.real <= 1e9:
            raise InputError(
                "the receiver impedance must be finite, with a resistance from 1e-6 to 1e9 ohm; "
                f"got {self.receiver_ohm:g}"
            )

    @property
    def is_realized(self) -> bool:
        return self.name == "realized"
