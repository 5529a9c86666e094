"""The RF switch at each pixel port."""

import cmath
from dataclasses import dataclass

from pino_core.support.errors import InputError


@dataclass(frozen=True, kw_only=True)
class Switch:
    """A switch's impedances at the antenna's frequency, with time as exp(+jωt).

    The default is ideal. `off_ohm` is None for a perfect open circuit.
    """

    on_ohm: complex = 0j
    off_ohm: complex | None = None

    def __post_init__(self) -> None:
        for state, impedance in (("on", self.on_ohm), ("off", self.off_ohm)):
            if impedance is not None and not cmath.isfinite(impedance):
                raise InputError(f"the switch's {state} impedance is not finite: {impedance}")
            if impedance is not None and impedance.real < 0:
                raise InputError(
                    f"the switch's {state} impedance is not passive: "
                    f"its resistance is {impedance.real:g} ohm"
                )
        if self.off_ohm is not None and abs(self.off_ohm) <= abs(self.on_ohm):
            raise InputError(
                f"the switch's off impedance ({abs(self.off_ohm):g} ohm) must be larger than its "
                f"on impedance ({abs(self.on_ohm):g} ohm); are the two swapped?"
            )

    @property
    def off_siemens(self) -> complex:
        return 0j if self.off_ohm is None else 1 / self.off_ohm
