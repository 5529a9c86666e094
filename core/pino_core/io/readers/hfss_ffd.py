"""HFSS far-field data files (`.ffd`): two angle ranges, then rows of r·E with φ running fastest."""

import numpy as np

from pino_core.io.readers.far_field import (
    MAX_DIRECTIONS,
    MAX_FREQUENCIES,
    FarField,
    components,
    grid_from_rows,
)
from pino_core.io.readers.text import Lines


def parse_ffd(text: str) -> list[FarField]:
    lines = Lines(text)
    axes = []
    for name in ("θ", "φ"):
        start, stop, count = lines.numbers(3, f"the start, stop and count of {name}")
        axes.append(np.linspace(start, stop, lines.count(count, MAX_DIRECTIONS, "samples")))
    theta, phi = axes
    num_rows = lines.count(len(theta) * len(phi), MAX_DIRECTIONS, "directions")
    is_labelled = lines.peek().lower().startswith("frequencies")
    claimed = _labelled(lines, "Frequencies") if is_labelled else 1
    patterns = []
    for _ in range(lines.count(claimed, MAX_FREQUENCIES, "frequencies")):
        frequency_hz = _labelled(lines, "Frequency") if is_labelled else None
        field = components(lines.table(num_rows, 4))
        grid = grid_from_rows(np.repeat(theta, len(phi)), np.tile(phi, len(theta)), field)
        patterns.append(FarField(grid=grid, frequency_hz=frequency_hz))
    lines.expect_end()
    return patterns


def _labelled(lines: Lines, label: str) -> float:
    what = f"`{label}` and a number"
    line = lines.take(what).lower()
    if not line.startswith(label.lower()):
        raise lines.error(f"should hold {what}")
    return lines.parse(line[len(label) :], 1, what)[0]
