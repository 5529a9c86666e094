"""What a receiver measures of a channel. Clients import this, so it loads no Numba."""

from dataclasses import dataclass

from pino_core.support.arrays import Bits, Complex

MAX_PILOTS = 256


@dataclass(frozen=True, kw_only=True, eq=False)
class Pilots:
    """Measurements of one channel, in any one unit.

    Attributes:
        coders: (P, Q) the coder applied for each.
        measurements: (P,) complex h + noise, where |h|² is the objective's gain.
        noise_power: E|noise|², in that unit squared; 0 if they are exact.
        correlation: the channel's correlation with the link's last update. None means 0.99.
    """

    coders: Bits
    measurements: Complex
    noise_power: float
    correlation: float | None = None
