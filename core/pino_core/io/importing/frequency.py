"""Choose the frequency to import, and the files and blocks that are for it."""

import logging
import math
from collections.abc import Sequence

from pino_core.io.readers.far_field import FarField
from pino_core.io.readers.pattern_folder import PatternFile
from pino_core.io.readers.touchstone import Sweep
from pino_core.support.errors import InputError
from pino_core.support.units import format_hz

TOLERANCE = 1e-4
"""Frequencies this close, relative to their size, are the same. Solvers round them."""

_PROJECT_UNITS_HZ = (1.0, 1e3, 1e6, 1e9, 1e12)
_log = logging.getLogger(__name__)


def files_at(files: Sequence[PatternFile], frequency_hz: float | None) -> Sequence[PatternFile]:
    """Where the names show several frequencies, the files for the one wanted."""
    named = sorted({file.named_frequency for file in files if file.named_frequency})
    if len(named) <= 1 or _are_one(named):
        return files
    if frequency_hz is None or not any(_can_mean(number, frequency_hz) for number in named):
        raise InputError(
            f"{files[0].path.parent} holds patterns for f = "
            f"{', '.join(f'{number:g}' for number in named[:20])}; choose one with --frequency"
        )
    return [f for f in files if not f.named_frequency or _can_mean(f.named_frequency, frequency_hz)]


def infer_frequency(file: PatternFile, patterns: Sequence[FarField], sweep: Sweep) -> float:
    """The one frequency that the file states, or else its name, or else the sweep."""
    stated = sorted({pattern.frequency_hz for pattern in patterns if pattern.frequency_hz})
    if len(stated) > 1:
        raise InputError(f"{file.path} holds {_listed(stated)}; choose one with --frequency")
    if stated:
        return stated[0]
    if number := file.named_frequency:
        options = [number * unit for unit in _PROJECT_UNITS_HZ if sweep.covers(number * unit)]
    else:
        options = sweep.frequencies_hz.tolist()
    if len(options) != 1:
        raise InputError(f"{file.path} does not state its frequency; give it with --frequency")
    _log.info("the patterns state no frequency; taking %s", format_hz(options[0]))
    return options[0]


def pattern_at(file: PatternFile, patterns: Sequence[FarField], frequency_hz: float) -> FarField:
    distances = [abs((p.frequency_hz or frequency_hz) / frequency_hz - 1) for p in patterns]
    nearest = patterns[distances.index(min(distances))]
    wanted, number = format_hz(frequency_hz), file.named_frequency
    if min(distances) > TOLERANCE:
        stated = _listed([pattern.frequency_hz or 0 for pattern in patterns])
        raise InputError(
            f"{file.path} holds {stated}, not {wanted}; "
            "choose another --frequency, or export the far field at this one"
        )
    if not nearest.frequency_hz and number and not _can_mean(number, frequency_hz):
        raise InputError(
            f"{file.path} is named for f = {number:g}, not {wanted}; "
            "choose another --frequency, or export the far field at this one"
        )
    if distances.count(min(distances)) > 1:
        raise InputError(
            f"{file.path} holds several patterns at {wanted}; "
            "export one request and one port a file"
        )
    return nearest


def _are_one(numbers: Sequence[float]) -> bool:
    """Whether ascending numbers are one frequency in several units, as 2.4 and 2400."""
    return all(_can_mean(numbers[0], number) for number in numbers)


def _can_mean(number: float, frequency_hz: float) -> bool:
    return any(
        math.isclose(number * unit, frequency_hz, rel_tol=TOLERANCE) for unit in _PROJECT_UNITS_HZ
    )


def _listed(frequencies_hz: Sequence[float]) -> str:
    shown = ", ".join(map(format_hz, frequencies_hz[:12]))
    return shown + (", ..." if len(frequencies_hz) > 12 else "")
