"""CST far-field source files (`.ffs`), versions 2.1 and 3.0.

Comments differ between writers, so the values are read by their order: version, data type, the
number of frequencies (from 3.0), origin, z axis, x axis, four values a frequency, then the blocks.
"""

import numpy as np

from pino_core.io.readers.far_field import (
    MAX_DIRECTIONS,
    MAX_FREQUENCIES,
    FarField,
    components,
    grid_from_rows,
)
from pino_core.io.readers.text import MAX_MAGNITUDE, Lines, plain_numbers
from pino_core.support.errors import InputError

_POWERS = ("the radiated power", "the accepted power", "the stimulated power")


def parse_ffs(text: str) -> list[FarField]:
    lines = Lines(text, comment="//")
    lines.numbers(1, "the version")
    if lines.peek()[:1].isalpha() and lines.take("the data type").lower() != "farfield":
        raise lines.error("should be the data type Farfield; multipoles are not read")
    num_frequencies = 1
    if len(plain_numbers(lines.peek()).split()) == 1:
        (claimed,) = lines.numbers(1, "the number of frequencies")
        num_frequencies = lines.count(claimed, MAX_FREQUENCIES, "frequencies")
    frame = np.ravel([lines.numbers(3, f"the {name}") for name in ("origin", "z axis", "x axis")])
    headers = [
        [lines.numbers(1, what)[0] for what in (*_POWERS, "the frequency")]
        for _ in range(num_frequencies)
    ]
    patterns = []
    for _, accepted_w, incident_w, frequency_hz in headers:
        counts = lines.numbers(2, "the numbers of φ and θ samples")
        num_phi, num_theta = (lines.count(count, MAX_DIRECTIONS, "samples") for count in counts)
        table = lines.table(lines.count(num_phi * num_theta, MAX_DIRECTIONS, "directions"), 6)
        if len(np.unique(table[:, 0])) != num_phi:
            raise InputError(f"column 1 should hold {num_phi} values of φ; export it again")
        patterns.append(
            FarField(
                grid=grid_from_rows(table[:, 1], table[:, 0], components(table[:, 2:])),
                frequency_hz=frequency_hz,
                incident_w=incident_w
                if incident_w > 1 / MAX_MAGNITUDE
                else None,  # −1 means unknown
                accepted_w=accepted_w if accepted_w > 0 else None,
                frame=frame,
            )
        )
    lines.expect_end()
    return patterns
