"""Text files as people save them: any Unicode encoding, any line end, decimal points or commas."""

import codecs
import contextlib
import itertools
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from pino_core.support.arrays import Real
from pino_core.support.errors import InputError

MAX_TEXT_BYTES = 2**28
MAX_LINES = 2**23
MAX_LINE_CHARS = 2**20
MAX_MAGNITUDE = 1e30
"""No field, angle or frequency is larger, and products of smaller ones cannot overflow."""

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LOOKALIKES = {"\ufeff": "", "\u200b": "", "\u2212": "-", "\u00a0": " ", "\u202f": " "}


@contextlib.contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put the file's name before the message of any `InputError`."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from error


def read_text(path: Path) -> str:
    """The whole file, decoded. Call it within `naming`."""
    if path.stat().st_size > MAX_TEXT_BYTES:
        raise InputError(
            f"it is past the limit of {MAX_TEXT_BYTES >> 20} MiB; "
            "export fewer frequencies or a coarser grid"
        )
    with path.open("rb") as stream:
        return decode(stream.read(MAX_TEXT_BYTES))


def decode(data: bytes) -> str:
    """Text with LF line ends. Numbers and keywords are ASCII, so a code page cannot mislead."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        text = data.removeprefix(codecs.BOM_UTF8).decode(encoding or "latin-1", "replace")
    if not text.isascii():
        for odd, plain in _LOOKALIKES.items():
            text = text.replace(odd, plain)
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    return text.rstrip("\x1a")  # DOS's end-of-file mark


def plain_numbers(line: str, count: int | None = None) -> str:
    """A line of numbers with decimal points, and spaces between them.

    Commas are decimal if each number has at most one, inside it, and that reading gives `count`.
    Beside a decimal point, one that may mark thousands is not.
    """
    line = line.replace(";", " ").replace(", ", " ")
    if "," not in line:
        return line
    words = line.split()
    is_decimal = count in (None, len(words)) and all(
        re.fullmatch(r"[^,]*|[-+]?\d*,\d+([eE][-+]?\d+)?", word) for word in words
    )
    if "." in line and re.search(r"\d,\d{3}(?![\deE])", line):
        is_decimal = False
    return line.replace(",", "." if is_decimal else " ")


class Lines:
    """A cursor over a file's lines, without blank ones and whatever follows `comment`."""

    def __init__(self, text: str, comment: str | None = None) -> None:
        if text.count("\n") > MAX_LINES:
            raise InputError(f"it is past the limit of {MAX_LINES} lines")
        self._all = text.split("\n")
        if max(map(len, self._all)) > MAX_LINE_CHARS:
            raise InputError(f"a line is past the limit of {MAX_LINE_CHARS} characters")
        if not text or text.isspace():
            raise InputError("it is empty")
        if comment:
            self._all = [line.partition(comment)[0] for line in self._all]
        _check_last_number(self._all[-40:])
        self._all = [line.strip() for line in self._all]
        self._lines = list(filter(None, self._all))
        self._at = 0

    @property
    def remaining(self) -> int:
        return len(self._lines) - self._at

    @property
    def place(self) -> int:
        """Where the line last taken is, for `error` and `number`."""
        return self._at - 1

    @property
    def has_last_line_end(self) -> bool:
        return not self._all[-1]

    def number(self, place: int) -> int:
        """A line's number in the file, from 1."""
        numbers = (number for number, line in enumerate(self._all, 1) if line)
        return next(itertools.islice(numbers, int(place), None))

    def peek(self) -> str:
        """The next line, or "" at the end."""
        return self._lines[self._at] if self.remaining else ""

    def take(self, what: str) -> str:
        if not self.remaining:
            raise InputError(f"it is truncated: it ends before {what}; export it again")
        self._at += 1
        return self._lines[self._at - 1]

    def expect_end(self) -> None:
        if self.remaining:
            self.take("the end")
            raise self.error("follows the last row that the header counts")

    def error(self, problem: str, place: int | None = None) -> InputError:
        """An error that quotes a line, by default the one last taken."""
        place = self.place if place is None else place
        shown = " ".join(self._lines[place][:400].split())[:100]
        return InputError(f"line {self.number(place)} ({shown!r}) {problem}; export it again")

    def cut_short(self, text: str, count: int = 0) -> str:
        """A cause to add, if the file stops inside `text` before it has `count` whole numbers."""
        words = plain_numbers(text).split()
        is_partial = len(words) < count or bool(re.search(r"(^|[\s\d.])[-+]$|[\d.]e[-+]?$", text))
        is_last = not (self.remaining or self.has_last_line_end)
        return ": the file is truncated" * (is_partial and is_last)

    def parse(self, text: str, count: int, what: str) -> list[float]:
        """The `count` numbers in `text`, which is part of the line last taken."""
        words = plain_numbers(text, count).split()
        with contextlib.suppress(ValueError):
            values = [float(word) for word in words if "_" not in word]
            if len(words) == len(values) == count and all(abs(v) <= MAX_MAGNITUDE for v in values):
                return values
        raise self.error(f"should hold {what}{self.cut_short(text.lower(), count)}")

    def numbers(self, count: int, what: str) -> list[float]:
        return self.parse(self.take(what), count, what)

    def count(self, value: float, limit: int, what: str) -> int:
        """`value`, from the line last taken, as a whole number from 1 to `limit`."""
        if value > limit:
            raise self.error(f"claims {value:.0f} {what}, past the limit of {limit}")
        if value < 1 or value != int(value):
            raise self.error(f"should count the {what}")
        return int(value)

    def table(self, num_rows: int, num_columns: int) -> Real:
        """The next `num_rows` lines, as finite numbers."""
        if num_rows == 0:
            raise InputError("it has no rows after its header; export it again")
        if num_rows > self.remaining:
            found = self.remaining
            for _ in range(found):  # a line that is no row is the truer cause
                self.numbers(num_columns, f"{num_columns} finite numbers")
            raise InputError(
                f"it is truncated: it ends after {found} of the {num_rows} rows that its header "
                "counts; export it again"
            )
        rows = self._lines[self._at : self._at + num_rows]
        if "," in rows[0] and "." not in rows[0]:
            rows = [row.replace(",", ".") for row in rows]
        with contextlib.suppress(ValueError):
            table = np.loadtxt(rows, comments=None, ndmin=2)
            if table.shape == (num_rows, num_columns) and np.abs(table).max() <= MAX_MAGNITUDE:
                self._at += num_rows
                return table
        # Row by row is slower, but reads other separators and finds the line at fault.
        table = np.empty((num_rows, num_columns))
        for row in table:
            row[:] = self.numbers(num_columns, f"{num_columns} finite numbers")
        return table


def _check_last_number(lines: list[str]) -> None:
    """Refuse a file that stops inside its last number, as 1.2345e-0 after 6.7890e-02."""
    if not lines[-1][-1:].strip():
        return
    *earlier, shapes = (
        re.sub(r"\d", "0", re.sub(r"[-+]", "", line[-200:].lower())).split()[-4:] for line in lines
    )
    if len(shapes) == 4:
        *others, last = shapes
        is_fixed = len(set(others)) == 1 and "0000e" in others[0]
        is_usual = shapes in earlier  # some writers end every row with a short number
        if is_fixed and not is_usual and last != others[0] and others[0].startswith(last):
            raise InputError("it is truncated inside its last number; export it again")
