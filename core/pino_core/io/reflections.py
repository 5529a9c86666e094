"""A calibration's files: the list of coders, and reflections in a table or a folder of sweeps."""

import contextlib
import csv
import re
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from pino_core.antenna.multiport import Antenna
from pino_core.calibration.measurements import (
    MAX_CODERS,
    REFERENCE_OHM,
    Reflections,
    check_reflection,
    inside_band,
)
from pino_core.io.readers.text import naming, read_text
from pino_core.io.readers.touchstone import read_touchstone
from pino_core.physics.coder import coder_to_text
from pino_core.support.arrays import Bits, Complex, Real
from pino_core.support.errors import InputError
from pino_core.support.files import StrPath
from pino_core.support.units import parse_quantity

MAX_TABLE_BYTES = 2**25
LIST_NAME = "coders.csv"

_COLUMNS = ("coder", "s11_re", "s11_im")
_FREQUENCY = "frequency_hz"
_NUMBER = "number"
_KNOWN = (*_COLUMNS, _FREQUENCY, _NUMBER)
_MOST_TITLE_LINES = 50
_SPREADSHEET_DIGITS = 15
_KEEP_AS_TEXT = "copy it again from the list with its leading b, which keeps it as text"
_SWEEP_NAME = re.compile(r"(?!\.)(.*)\.s1p(\.txt)?", re.IGNORECASE)

_Row = tuple[int, dict[str, str]]


def coder_list_bytes(coders: Bits) -> bytes:
    """A table with a row for each coder, whose reflections are left to be filled in."""
    rows = [f"{number},b{coder_to_text(coder)},," for number, coder in enumerate(coders, 1)]
    return "\n".join([",".join((_NUMBER, *_COLUMNS)), *rows, ""]).encode()


def read_reflections(
    path: StrPath,
    antenna: Antenna,
    *,
    coder_list: StrPath | None = None,
    frequency_hz: float | None = None,
) -> Reflections:
    """Read a table, or a folder of `.s1p` sweeps.

    Args:
        coder_list: for sweeps that are named by number, the list that numbers the coders. By
            default it is `coders.csv` in their folder.
        frequency_hz: that of a table with no such column; by default the antenna's own.
    """
    source = Path(path)
    if source.is_dir():
        if frequency_hz is not None:
            raise InputError("sweeps state their own frequencies, so leave out --frequency")
        return _read_folder(source, antenna, None if coder_list is None else Path(coder_list))
    if _SWEEP_NAME.fullmatch(source.name):
        raise InputError(f"{source} is one sweep; give the folder that holds one for each coder")
    if coder_list is not None:
        raise InputError("a table holds its own coders, so leave out --coders")
    with naming(source):
        rows = _read_table(source, _COLUMNS)
        if frequency_hz is not None and _FREQUENCY in rows[0][1]:
            raise InputError("it states its own frequencies, so leave out --frequency")
        coders = _coders(rows, antenna.num_switches)
        s11 = np.empty(len(rows), np.complex128)
        frequencies = np.full(len(rows), frequency_hz or antenna.frequency_hz)
        has_frequencies = any(cells.get(_FREQUENCY) for _, cells in rows)
        for at, (number, cells) in enumerate(rows):
            with _in_row(number):
                s11[at] = complex(_part(cells, "s11_re"), _part(cells, "s11_im"))
                check_reflection(s11[at])
                if has_frequencies:
                    frequencies[at] = _frequency(cells[_FREQUENCY])
    return Reflections(coders, s11, frequencies)


@contextlib.contextmanager
def _in_row(number: int) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"row {number}: {error}") from error


def _read_table(path: Path, required: Sequence[str]) -> list[_Row]:
    """The rows below the header that hold anything, by their numbers in a spreadsheet."""
    if path.stat().st_size > MAX_TABLE_BYTES:
        raise InputError(f"it is past the limit of {MAX_TABLE_BYTES >> 20} MiB for a table")
    text = read_text(path)
    if text.startswith(("PK\x03\x04", "\xd0\xcf\x11\xe0")):
        raise InputError("it is a workbook or an archive; save the sheet as CSV")
    lines = unicodedata.normalize("NFKC", text).split("\n")  # such as full-width digits
    start, delimiter, names = _find_header(lines, required)
    columns = {name: names.index(name) for name in _KNOWN if name in names}
    width = max(at for at, name in enumerate(names) if name) + 1
    rows = []
    for number, line in enumerate(lines[start + 1 :], start + 2):
        with _in_row(number):
            cells = _cells(line, delimiter)
            if not any(cells) or re.match(r"!|#(\s|$)", cells[0]) or _names(cells) == names:
                continue
            if any(cells[width:]):
                raise InputError(
                    f"it has more cells than the header's {width}; with decimal commas, separate "
                    "the cells by semicolons"
                )
        cells += [""] * width
        rows.append((number, {name: cells[at] for name, at in columns.items()}))
    if not rows:
        raise InputError("it has no rows below its header")
    return rows


def _find_header(lines: Sequence[str], required: Sequence[str]) -> tuple[int, str, list[str]]:
    for start, line in enumerate(lines[:_MOST_TITLE_LINES]):
        for delimiter in ",;\t| ":
            names = _names(_cells(line[:4096].lstrip("#! "), delimiter))
            if not set(required) <= set(names):
                continue
            for name in (*required, _FREQUENCY):
                if names.count(name) > 1:
                    raise InputError(f"two columns are named {name}; remove one")
            for name in names:
                if name.startswith("freq") and _FREQUENCY not in names:
                    raise InputError(f"name the column {name!r} {_FREQUENCY}, and give it in hertz")
            return start, delimiter, names
    raise InputError(f"no header row names the columns {', '.join(required)}")


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error as error:
        raise InputError("it is not text in rows and columns; save the sheet as CSV") from error
    return [cell.strip().lstrip("='").strip("\"' ") for cell in cells]


def _names(cells: Sequence[str]) -> list[str]:
    """Column names as the docs write them, from such as "S11 (Re)"."""
    known = {name.replace("_", ""): name for name in _KNOWN}
    return [known.get(re.sub(r"[\W_]", "", cell.lower()), cell.lower()) for cell in cells]


def _coders(rows: Sequence[_Row], num_switches: int) -> Bits:
    texts = [cells["coder"] for _, cells in rows]
    # A spreadsheet keeps a number's first 15 digits, and writes zeros for the rest.
    rounded = re.compile(rf"1[01]{{{_SPREADSHEET_DIGITS - 1}}}(0+)")
    are_all_rounded = len(set(texts)) > 8 and all(
        rounded.fullmatch(text) for text in texts if len(text) == num_switches
    )
    for (number, _), text in zip(rows, texts, strict=True):
        with _in_row(number):
            _check_coder(text, num_switches)
            match = rounded.fullmatch(text)
            if match and (are_all_rounded or (len(match[1]) >= 20 and text.count("1") > 2)):
                raise InputError(
                    f"the coder {text} ends in zeros from its 16th digit, as when a spreadsheet "
                    f"has rounded it; {_KEEP_AS_TEXT}"
                )
    return _bits([text[-num_switches:] for text in texts])


def _check_coder(text: str, num_switches: int) -> None:
    match = re.fullmatch(r"(0?[bB])?([01]+)", text)
    if match and len(match[2]) == num_switches:
        return
    if not text:
        raise InputError("the coder is missing")
    shown = text if len(text) <= num_switches + 20 else f"{text[:40]}..."
    if match and (match[1] or len(match[2]) > num_switches):
        raise InputError(
            f"the coder {shown} has {len(match[2])} bits, but the antenna has {num_switches} "
            "switches"
        )
    if match:
        raise InputError(
            f"the coder {shown} has {len(text)} bits for {num_switches} switches, as when a "
            f"spreadsheet has dropped its leading zeros; {_KEEP_AS_TEXT}"
        )
    if re.fullmatch(r"[\d.,' ]+([eE]\+?\d+)?", text):
        raise InputError(
            f"a spreadsheet has turned the coder into the number {shown}; {_KEEP_AS_TEXT}"
        )
    raise InputError(f"the coder {shown!r} should be b and {num_switches} characters, each 0 or 1")


def _bits(texts: Sequence[str]) -> Bits:
    characters = np.frombuffer("".join(texts).encode(), np.uint8).reshape(len(texts), -1)
    return np.array(characters == ord("1"), np.uint8)


def _part(cells: dict[str, str], name: str) -> float:
    """No part of a reflection reaches 1,000, so a comma can only be a decimal one."""
    text = cells[name]
    if not text:
        raise InputError(f"{name} is empty; fill it in, or delete the row")
    match = re.fullmatch(r"\((.*)\)|(.*\d)-", text)  # as accountants write a negative number
    plain = (f"-{match[1] or match[2]}" if match else text).replace(",", ".").replace("\u2013", "-")
    if not re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,3})?", plain):
        raise InputError(f"{name} is {text[:40]!r}, which is not a number")
    return float(plain)


def _frequency(text: str) -> float:
    if not text:
        raise InputError(f"{_FREQUENCY} is empty; fill it in, or delete the row")
    # With two marks or more, the first ones group the digits.
    if grouped := re.fullmatch(r"(\d{1,3}([,.' \u2019])(?:\d{2,3}\2)+\d{3})([.,]\d*)?", text):
        text = grouped[1].replace(grouped[2], "") + (grouped[3] or "")
    return parse_quantity(text[:100].replace(",", "."), "Hz")


def _read_folder(folder: Path, antenna: Antenna, coder_list: Path | None) -> Reflections:
    with naming(folder):
        stems = {
            file: match[1]
            for file in sorted(folder.iterdir())
            if (match := _SWEEP_NAME.fullmatch(file.name))
        }
        if not stems:
            raise InputError("it holds no .s1p file")
        if len(stems) > MAX_CODERS:
            raise InputError(f"it holds {len(stems)} sweeps, past the limit of {MAX_CODERS}")
    coders = _coders_of_files(stems, antenna.num_switches, coder_list or folder / LIST_NAME)
    frequencies, s11 = zip(*(_read_sweep(file, antenna) for file in stems), strict=True)
    coders = np.repeat(coders, [len(sweep) for sweep in s11], axis=0)
    return Reflections(coders, np.concatenate(s11), np.concatenate(frequencies))


def _read_sweep(file: Path, antenna: Antenna) -> tuple[Real, Complex]:
    sweep = read_touchstone(file)
    with naming(file):
        if sweep.num_ports != 1:
            raise InputError(f"it has {sweep.num_ports} ports, but a reflection has one")
        s11 = sweep.renormalized(REFERENCE_OHM).s[:, 0, 0]
        return inside_band(antenna, sweep.frequencies_hz, s11)


def _coders_of_files(stems: dict[Path, str], num_switches: int, coder_list: Path) -> Bits:
    """Each file is named by its coder, or all are named by their numbers in the list."""
    bare = "b?" if num_switches > 8 else "b"  # a few bits alone could be a number
    pattern = re.compile(rf"(?<!\d){bare}([01]{{{num_switches}}})(?!\d)", re.IGNORECASE)
    if num_switches <= 8 and not coder_list.exists():
        pattern = re.compile(rf"(?<!\d)([01]{{{num_switches}}})(?!\d)")
    named = {file: pattern.findall(stem) for file, stem in stems.items()}
    if any(named.values()):
        for file, texts in named.items():
            if len(texts) != 1:
                raise InputError(
                    f"{file}: its name does not hold one coder of {num_switches} bits, as the "
                    "others' do; rename it or move it away"
                )
        return _bits([texts[0] for texts in named.values()])
    if not coder_list.exists():
        raise InputError(
            f"{next(iter(stems))}: its name holds no coder of {num_switches} bits, and there is no "
            f"{coder_list} to number them; name each sweep by its coder, as in b0110....s1p, or "
            "give the list with --coders"
        )
    with naming(coder_list):
        listed = _read_list(coder_list, num_switches)
    numbers = _file_numbers(stems)
    first = 0 if sorted(numbers) == list(range(len(listed))) else 1
    for file, number in zip(stems, numbers, strict=True):
        if not first <= number < first + len(listed):
            raise InputError(
                f"{file} is number {number}, but {coder_list} lists coders 1 to {len(listed)}"
            )
    if first and len(numbers) != len(listed):
        absent = min(set(range(1, len(listed) + 1)) - set(numbers))
        raise InputError(
            f"{coder_list} lists {len(listed)} coders, but there are {len(numbers)} sweeps: "
            f"number {absent} is missing"
        )
    rows: Bits = listed[np.array(numbers) - first]
    return rows


def _read_list(path: Path, num_switches: int) -> Bits:
    """The coders in the order of their numbers, which survive a spreadsheet's sorting."""
    rows = _read_table(path, _COLUMNS[:1])
    if _NUMBER in rows[0][1]:
        numbered = {row[1][_NUMBER]: row for row in rows}
        wanted = [str(number + 1) for number in range(len(rows))]
        if numbered.keys() != set(wanted):
            raise InputError(f"its column {_NUMBER} should hold each of 1 to {len(rows)} once")
        rows = [numbered[number] for number in wanted]
    return _coders(rows, num_switches)


def _file_numbers(stems: dict[Path, str]) -> list[int]:
    """The one number that differs between the names."""
    numbers = [[int(word) for word in re.findall(r"\d+", stem)] for stem in stems.values()]
    is_alike = len({len(each) for each in numbers}) == 1
    varying = [c for c in zip(*numbers, strict=True) if len(set(c)) > 1] if is_alike else []
    if len(varying) != 1 or len(set(varying[0])) != len(stems):
        raise InputError(
            f"{next(iter(stems)).parent}: the sweeps' names do not number them; they should differ "
            "in one number only, as in sweep_1.s1p and sweep_2.s1p, or each hold its coder"
        )
    return list(varying[0])
