"""FEKO far-field files (`.ffe`): blocks of `#key: value` lines, quoted column names and rows."""

import re

import numpy as np

from pino_core.io.readers.far_field import (
    MAX_DIRECTIONS,
    MAX_FREQUENCIES,
    FarField,
    components,
    grid_from_rows,
)
from pino_core.io.readers.text import Lines

_COLUMNS = ("theta", "phi", "re(etheta)", "im(etheta)", "re(ephi)", "im(ephi)")
_COUNTS = ("no. of theta samples", "no. of phi samples")
_FRAME = {"origin": [0.0, 0.0, 0.0], "u-vector": [1.0, 0.0, 0.0], "v-vector": [0.0, 1.0, 0.0]}


def parse_ffe(text: str) -> list[FarField]:
    lines = Lines(text, comment="**")
    patterns = [_block(lines)]
    while lines.peek().startswith("#"):
        lines.count(len(patterns) + 1, MAX_FREQUENCIES, "blocks")
        patterns.append(_block(lines))
    lines.expect_end()
    return patterns


def _block(lines: Lines) -> FarField:
    counts: dict[str, int] = {}
    names: list[str] = []
    frame, frequency_hz = dict(_FRAME), None
    while lines.peek().startswith("#"):
        line = " ".join(lines.take("a header").lstrip("#").lower().split())
        key, _, value = (part.strip() for part in line.partition(":"))
        if line.startswith('"'):
            names = names or [name.replace(" ", "") for name in re.findall(r'"([^"]*)"', line)]
        elif key in _COUNTS:
            counts[key] = lines.count(
                lines.parse(value, 1, "a count")[0], MAX_DIRECTIONS, "samples"
            )
        elif key == "frequency":
            (frequency_hz,) = lines.parse(value, 1, "the frequency in Hz")
        elif key in frame:
            frame[key] = lines.parse(value.strip("()"), 3, "three numbers")
        elif key == "coordinate system" and value != "spherical":
            raise lines.error("should say Spherical: request the far field over θ and φ")
    lacking = [f"`{key}`" for key in _COUNTS if key not in counts]
    lacking += [f"the column {name}" for name in _COLUMNS if name not in names]
    if lacking:
        lines.take("its rows")
        raise lines.error(f"follows a header that lacks {', '.join(lacking)}")
    num_rows = lines.count(counts[_COUNTS[0]] * counts[_COUNTS[1]], MAX_DIRECTIONS, "directions")
    table = lines.table(num_rows, lines.count(len(names), 32, "columns"))
    table = table[:, [names.index(name) for name in _COLUMNS]]
    return FarField(
        grid=grid_from_rows(table[:, 0], table[:, 1], components(table[:, 2:])),
        frequency_hz=frequency_hz,
        frame=np.ravel(list(frame.values())),
    )
