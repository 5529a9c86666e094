"""A folder of far-field files: which are patterns, in what format, and for which port."""

import filecmp
import logging
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from pino_core.io.readers.cst_ascii import parse_cst_ascii
from pino_core.io.readers.cst_ffs import parse_ffs
from pino_core.io.readers.far_field import FarField
from pino_core.io.readers.feko_ffe import parse_ffe
from pino_core.io.readers.hfss_ffd import parse_ffd
from pino_core.io.readers.text import decode, naming, read_text
from pino_core.support.errors import InputError

MAX_FOLDER_ENTRIES = 20_000

PARSERS: dict[str, Callable[[str], list[FarField]]] = {
    "ffs": parse_ffs,
    "ffd": parse_ffd,
    "ffe": parse_ffe,
    "txt": parse_cst_ascii,
}
"""By format. Where a port has files in several, the first here is used."""

Port = tuple[int, int]
"""A solver's port number and mode."""

_log = logging.getLogger(__name__)
_SIGNATURES = {
    "ffs": r"//\s*cst farfield source|//\s*>>\s*total #phi",
    "ffe": r"##\s*file type\s*:\s*far\s*field",
    "txt": r'\A[\s"]*(theta|phi|elev\.|alpha)\s*\[[^\n]*abs\s*\(',
}
_NAMED_FREQUENCY = re.compile(
    r"(?<![a-z])f\s*=\s*(\d+(?:[.,]\d+)?(?:e[-+]?\d{1,2})?)|(\d+(?:[.,p]\d+)?)\s?[kmgt]?hz"
)


@dataclass(frozen=True, kw_only=True)
class PatternFile:
    path: Path
    format: str

    @property
    def named_frequency(self) -> float | None:
        """The number in `(f=2.4)` or `2.4GHz`. CST writes it in the project's unit, unstated."""
        match = _NAMED_FREQUENCY.search(self.path.stem.lower())
        return float(re.sub("[,p]", ".", match[1] or match[2])) if match else None

    def read(self) -> list[FarField]:
        with naming(self.path):
            return PARSERS[self.format](read_text(self.path))


def find_pattern_files(folder: Path) -> list[PatternFile]:
    """The far-field files directly in `folder`. Other files are passed over."""
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder; give the one with a far-field file a port")
    with naming(folder):
        paths = list(folder.iterdir())
    if len(paths) > MAX_FOLDER_ENTRIES:
        raise InputError(f"{folder} is past the limit of {MAX_FOLDER_ENTRIES} entries")
    files = [
        PatternFile(path=path, format=found)
        for path in sorted(paths)
        if not path.name.startswith((".", "~$")) and path.is_file() and (found := _format(path))
    ]
    if not files:
        raise InputError(
            f"{folder} holds no far-field file (CST .ffs or ASCII .txt, HFSS .ffd, FEKO .ffe); "
            "subfolders are not searched"
        )
    return files


def _format(path: Path) -> str | None:
    suffix = path.suffix.lower()[1:]
    if suffix not in (*PARSERS, "csv", "dat"):
        return None
    with naming(path), path.open("rb") as stream:
        start = decode(stream.read(8192)).lower()
    for name, signature in _SIGNATURES.items():
        if re.search(signature, start):
            return name
    return suffix if suffix.startswith("ff") else None


def match_ports(
    files: Sequence[PatternFile], num_ports: int, solver_ports: Sequence[Port] | None
) -> list[PatternFile]:
    """One file for each Touchstone port, in order.

    Names carry the solver's port numbers: `solver_ports` where the Touchstone file lists them,
    else 1 to N, or any N consecutive numbers.
    """
    found = _by_port(files)
    wanted = list(solver_ports or [(number, 1) for number in range(1, num_ports + 1)])
    first = min(found, default=(1, 1))[0]
    consecutive = [(first + offset, 1) for offset in range(num_ports)]
    if found.keys() != set(wanted) and sorted(found) == consecutive:
        _log.warning(
            "the patterns are numbered %d to %d; taking them as Touchstone ports 1 to %d",
            *(first, first + num_ports - 1, num_ports),
        )
        wanted = consecutive
    folder = files[0].path.parent
    if missing := [port for port in wanted if port not in found]:
        raise InputError(
            f"{folder} has no pattern for port {_listed(missing)} of the Touchstone file's "
            f"{num_ports} (found: {_listed(sorted(found)) or 'none'}); export every port's far "
            "field with its number in the name, as in `farfield [3].ffs` or `element_3.ffd`"
        )
    if extra := sorted(found.keys() - set(wanted)):
        raise InputError(
            f"{found[extra[0]].path} is for port {_listed(extra[:1])}, which is not among the "
            f"Touchstone file's {num_ports}; export both from one run, or move the file away"
        )
    return [found[port] for port in wanted]


def _listed(ports: Sequence[Port]) -> str:
    names = [f"{number}" if mode == 1 else f"{number}({mode})" for number, mode in ports]
    return ", ".join(names[:20]) + (", ..." if len(names) > 20 else "")


def _by_port(files: Sequence[PatternFile]) -> dict[Port, PatternFile]:
    found: dict[Port, PatternFile] = {}
    for name in PARSERS:
        alike = [file for file in files if file.format == name]
        for file, port in zip(alike, _ports_in_names([f.path.stem for f in alike]), strict=True):
            if port is None:
                _log.info("passing over %s: its name has no port number", file.path)
                continue
            other = found.setdefault(port, file)
            if other is not file and other.format == name:
                with naming(file.path):
                    if not filecmp.cmp(other.path, file.path, shallow=False):
                        raise InputError(
                            f"it and {other.path.name} are both for port {_listed([port])}, but "
                            "they differ; keep one file a port in the folder"
                        )
    return found


def _ports_in_names(stems: Sequence[str]) -> list[Port | None]:
    """The number in `[3]` or `[3(1)]`, or after `port`, or else the one that varies most."""
    names = [_NAMED_FREQUENCY.sub(" ", stem.lower()) for stem in stems]
    for pattern in (r".*\[\s*(\d+)\s*(?:\((\d+)\))?\s*\](?!\])", r".*port[\s_#-]*(\d+)()"):
        matches = [re.match(pattern, name) for name in names]
        ports = [(int(match[1]), int(match[2] or 1)) if match else None for match in matches]
        if len(set(ports) - {None}) > 1:
            return ports
    numbers = [[int(word) for word in reversed(re.findall(r"\d+", name))] for name in names]
    readings = [
        [(row[place], 1) if place < len(row) else None for row in numbers]
        for place in range(max(map(len, numbers), default=0) or 1)
    ]
    return max(readings, key=lambda reading: len(set(reading) - {None}))
