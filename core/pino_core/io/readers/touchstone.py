"""Touchstone 1 and 2 files with S, Y or Z parameters, through scikit-rf.

Its `Touchstone` class gets a cleaned copy of the text. `skrf.Network(path)` is never used, as it
first tries to unpickle the file.
"""

import io
import logging
import re
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from pino_core.antenna.multiport import MAX_SWITCHES
from pino_core.io.readers.text import MAX_MAGNITUDE, Lines, naming, plain_numbers, read_text
from pino_core.support.arrays import Complex, Real
from pino_core.support.errors import InputError
from pino_core.support.units import format_hz

MAX_PORTS = MAX_SWITCHES + 1
SAME_FREQUENCY = 1e-6
COARSE_STEP = 0.2
"""A change in an S-parameter between two frequencies past which interpolation is doubtful."""

_log = logging.getLogger(__name__)
_CST_PORT = re.compile(
    r"touchstone port ?(\d{1,9}) ?= ?cst [a-z ]*port ?(\d{1,9})(?:.* mode ?(\d{1,9})$)?"
)
_NUMBERS = re.compile(r"[-+.,; ]*\d[-+.,;\de ]*")


@dataclass(frozen=True, eq=False, kw_only=True)
class Sweep:
    """A network over F frequencies.

    Attributes:
        s: (F, N, N) scattering matrices.
        reference_ohm: (F, N) their reference impedances.
        waves: scikit-rf's name for the wave definition, which matters for complex references.
        solver_ports: CST's (port, mode) for each of the N ports, if the file lists them.
    """

    path: Path
    frequencies_hz: Real
    s: Complex
    reference_ohm: Complex
    waves: str
    solver_ports: tuple[tuple[int, int], ...] | None

    @property
    def num_ports(self) -> int:
        return int(self.s.shape[1])

    def covers(self, frequency_hz: float) -> bool:
        low, high = self.frequencies_hz[[0, -1]]
        return bool(low * (1 - SAME_FREQUENCY) <= frequency_hz <= high * (1 + SAME_FREQUENCY))

    def require(self, frequency_hz: float) -> None:
        if not self.covers(frequency_hz):
            low, high = map(format_hz, self.frequencies_hz[[0, -1]])
            raise InputError(
                f"{self.path}: {format_hz(frequency_hz)} is outside its sweep, {low} to {high}; "
                "export a sweep that includes it"
            )

    def at(self, frequency_hz: float) -> tuple[Complex, Complex]:
        """S and its references, from a cubic through the nearest samples if it is not one."""
        self.require(frequency_hz)
        known = self.frequencies_hz
        nearest = np.abs(known - frequency_hz).argmin()
        if abs(known[nearest] - frequency_hz) <= 2 * SAME_FREQUENCY * frequency_hz:
            return self.s[nearest], self.reference_ohm[nearest]
        after = int(np.searchsorted(known, frequency_hz))
        is_coarse = np.abs(self.s[after] - self.s[after - 1]).max() > COARSE_STEP
        _log.log(
            logging.WARNING if is_coarse else logging.INFO,
            "%s: interpolating between %s and %s%s",
            *(self.path, format_hz(known[after - 1]), format_hz(known[after])),
            ", where S changes fast; export a finer sweep" if is_coarse else "",
        )
        near = range(max(after - 2, 0), min(after + 2, len(known)))
        weights = [
            np.prod([(frequency_hz - known[j]) / (known[i] - known[j]) for j in near if j != i])
            for i in near
        ]
        return np.tensordot(weights, self.s[near], 1), weights @ self.reference_ohm[near]


@dataclass
class _Header:
    """What cleaning the text found."""

    num_ports: int | None
    parameter: str | None = None
    is_version_2: bool = False
    is_triangular: bool = False
    lacks_references: bool = False
    solver_ports: dict[int, tuple[int, int]] = field(default_factory=dict)


def read_touchstone(path: Path) -> Sweep:
    with naming(path):
        return parse_touchstone(read_text(path), path)


def parse_touchstone(text: str, path: Path) -> Sweep:
    """`path` gives version 1's number of ports, as in `.s11p`."""
    suffix = re.search(r"\.[syz](\d{1,18})p(\.txt)?$", path.name.lower())
    header = _Header(int(suffix[1]) if suffix else None)
    cleaned = _clean(Lines(text), header)
    size = header.num_ports
    if header.parameter is None:
        raise InputError("it has no option line such as `# GHz S MA R 50`; export it as Touchstone")
    if size is None:
        raise InputError("its name must give the number of ports, as in antenna.s11p")
    if not 1 <= size <= MAX_PORTS:
        raise InputError(f"it claims {size} ports; the limit is 1 to {MAX_PORTS}")
    parsed = _parse(cleaned, size, header.is_triangular)
    if header.lacks_references and not parsed.has_hfss_port_impedances:
        raise InputError(
            "it is not renormalised and lists no port impedances; export it again with the gamma "
            "and impedance comments, or renormalised"
        )
    references = np.asarray(parsed.z0, np.complex128)
    if not all((np.abs(part) <= MAX_MAGNITUDE).all() for part in (parsed.f, parsed.s, references)):
        raise InputError("it holds NaN, Inf or absurdly large values; export it again")
    if (np.diff(parsed.f) <= 0).any() or parsed.f[0] < 0:
        raise InputError("its frequencies do not ascend from 0 or more; export one sweep a file")
    if (references.real < 0).any() or (np.abs(references) < 1 / MAX_MAGNITUDE).any():
        raise InputError("a reference impedance is zero or negative; export it renormalised")
    ports = header.solver_ports
    is_listed = sorted(ports) == list(range(1, size + 1)) and len(set(ports.values())) == size
    is_s = header.parameter == "s"
    return Sweep(
        path=path,
        frequencies_hz=parsed.f,
        s=parsed.s if is_s else _to_s(parsed.s, references, header),
        reference_ohm=references,
        waves=(parsed.s_def or "power") if is_s else "traveling",
        solver_ports=tuple(ports[port] for port in sorted(ports)) if is_listed else None,
    )


def _clean(lines: Lines, header: _Header) -> list[str]:
    """The lines that carry data, in plain spelling. Free comments could pass for HFSS's own."""
    cleaned = []
    in_impedances = in_information = False
    while lines.remaining:
        data, _, comment = lines.take("the end").lower().partition("!")
        data, comment = data.strip(), " ".join(comment.split())
        if data.startswith(("[begin information", "[end information")):
            in_information = data.startswith("[begin")
        elif data.startswith("#") and header.parameter is None:
            cleaned.append(_option_line(data[1:], lines, header))
        elif data.startswith("[") and not in_information:
            cleaned.append(_keyword_line(data, lines, header))
        elif data and not data.startswith("#") and not in_information:
            cleaned.append(plain_numbers(data))
            if not _NUMBERS.fullmatch(" ".join(data.split())):
                raise lines.error("should hold finite numbers")
        values = comment.removeprefix("port impedance")
        starts = values != comment
        in_impedances = not data and (starts or in_impedances) and bool(_NUMBERS.fullmatch(values))
        if in_impedances:
            cleaned.append(f"! {'Port Impedance ' * starts}{plain_numbers(values)}")
        elif port := _CST_PORT.match(comment[:300]):
            header.solver_ports[int(port[1])] = (int(port[2]), int(port[3] or 1))
        elif waves := re.match(r"s-parameter uses the (\w+) definition", comment):
            cleaned.insert(0, f"! S-parameter uses the {waves[1]} definition")
        header.lacks_references |= comment.startswith("data is not renormalized")
    return cleaned


def _option_line(text: str, lines: Lines, header: _Header) -> str:
    """The options in their usual order, and always as S.

    scikit-rf would scale version 1's Y-parameters by R where they need 1/R, so `_to_s` converts.
    """
    words = plain_numbers(text).split()

    def pop(*choices: str) -> str:
        found = next((word for word in words if word in choices), choices[0])
        if found in words:
            words.remove(found)
        return found

    unit, form = pop("ghz", "mhz", "khz", "hz"), pop("ma", "db", "ri")
    header.parameter = pop("s", "y", "z")
    if words and (words[0] != "r" or not re.fullmatch(r"[-+.\dej() ]+", " ".join(words[1:]))):
        raise lines.error(
            "should name a frequency unit, S, Y or Z, a format and R, as # GHz S MA R 50"
        )
    return f"# {unit} s {form} r {' '.join(words[1:]) or 50}"


def _keyword_line(text: str, lines: Lines, header: _Header) -> str:
    keyword, _, value = (" ".join(part.split()) for part in text[1:].partition("]"))
    if keyword == "mixed-mode order":
        raise lines.error("marks mixed-mode data, but single-ended ports are needed")
    if keyword == "version":
        header.is_version_2 = True
        if plain_numbers(value) not in ("2", "2.0", "2.1"):
            raise lines.error("should name version 2.0 or 2.1")
        value = "2.0"
    elif keyword == "number of ports":
        header.num_ports = lines.count(lines.parse(value, 1, "a count")[0], MAX_PORTS, "ports")
    elif keyword == "matrix format":
        if value not in ("full", "lower", "upper"):
            raise lines.error("should say Full, Lower or Upper")
        header.is_triangular = value != "full"
    return f"[{keyword}] {plain_numbers(value)}"


def _parse(cleaned: list[str], size: int, is_triangular: bool) -> Any:
    from skrf.io.touchstone import Touchstone

    stream = io.StringIO("\n".join(cleaned) + "\n")
    stream.name = f"cleaned.s{size}p"
    damaged = InputError(
        f"its values do not make whole {size}-port matrices, so it is truncated, damaged or "
        "misnamed; export it again"
    )
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            parsed = Touchstone(stream)
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        raise damaged from error
    count, per_matrix = len(parsed.f), size * (size + 1) // 2 if is_triangular else size**2
    if (
        count == 0
        or parsed.frequency_nb not in (None, count)
        or parsed.s_flat.shape != (count, per_matrix)
        or np.shape(parsed.z0) != (count, size)
    ):
        raise damaged
    if is_triangular and size == 2:  # scikit-rf would mirror the empty triangle of a two-port
        parsed.s = parsed.s_flat[:, [[0, 1], [1, 2]]]
    return parsed


def _to_s(values: Complex, references: Complex, header: _Header) -> Complex:
    """S = (z + I)⁻¹(z − I) = (I + y)⁻¹(I − y). Version 1 holds z and y already normalised."""
    is_z = header.parameter == "z"
    if header.is_version_2:
        roots = np.sqrt(references) ** (-1 if is_z else 1)
        values = values * roots[:, :, None] * roots[:, None, :]
    identity = np.eye(values.shape[1])
    try:
        s = np.linalg.solve(values + identity, values - identity).astype(np.complex128)
    except np.linalg.LinAlgError:
        s = np.full_like(values, np.inf)
    if not (np.abs(s) <= MAX_MAGNITUDE).all():
        raise InputError("its matrix is not that of a passive network; export S-parameters")
    return s if is_z else -s
