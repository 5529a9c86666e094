"""The variables of an `.npz` or `.mat` file, named as MATLAB names them: `runs(2).H`, `H{3}`."""

import re
from dataclasses import dataclass, field
from typing import Any

from numpy.typing import NDArray

from pino_core.support.errors import InputError

_INDEX = re.compile(r"\(\d+\)|\{\d+\}")


@dataclass(frozen=True)
class Unread:
    """A variable whose values were not read.

    Attributes:
        what: its kind, for a message, as in "a MATLAB table".
        lengths: the length of every axis of numbers that it may hold, or None if it may hold any.
    """

    what: str
    lengths: tuple[int, ...] | None = ()

    def may_hold(self, length: int) -> bool:
        return self.lengths is None or length in self.lengths


@dataclass(frozen=True, eq=False)
class Variables:
    """A file's numeric arrays, those inside structs and cells included, and what is unread."""

    arrays: dict[str, NDArray[Any]] = field(default_factory=dict)
    unread: dict[str, Unread] = field(default_factory=dict)
    is_matlab: bool = False

    def find(self, name: str) -> str | None:
        """The array of this name, in its own letter case or else in just one other.

        A variable of this name that cannot be used is refused, so that it never passes for absent.
        """
        if name in self.arrays:
            return name
        for key, unread in self.unread.items():
            if key.lower() == name.lower() or name.startswith((f"{key}.", f"{key}(", f"{key}{{")):
                raise InputError(f"{key} is {unread.what}; save {name} as a plain numeric array")
        alike = [key for key in self.arrays if key.lower() == name.lower()]
        if len(alike) > 1:
            raise InputError(f"{name} could be {' or '.join(alike)}; keep one of them")
        return alike[0] if alike else None

    def get(self, name: str) -> NDArray[Any] | None:
        """The array that `find` finds. A cell or a struct of this name is refused."""
        if (key := self.find(name)) is not None:
            return self.arrays[key]
        starts = tuple(name.lower() + mark for mark in ".({")
        if any(key.lower().startswith(starts) for key in (*self.arrays, *self.unread)):
            raise InputError(f"{name} is a struct or a cell; save it as a plain numeric array")
        return None

    def fields_named(self, name: str) -> list[str]:
        """The arrays in structs that have this name as their field's, in any letter case."""
        return [key for key in self.arrays if key.lower().endswith(f".{name.lower()}")]

    def elements(self, name: str) -> list[str]:
        """The arrays that `name` stands for without its indices: `H{1}`, `H{2}` for `H`."""
        if name in self.arrays:
            return [name]
        found, unread = (
            [key for key in keys if _INDEX.sub("", key) == name != key]
            for keys in (self.arrays, self.unread)
        )
        if unread:
            self.find(unread[0])
        return found or ([key] if (key := self.find(name)) else [])

    def listed(self, names: list[str] | None = None) -> str:
        """Names and shapes, for a message."""
        shown = [
            f"{name[:64]} {self.arrays[name].shape}"
            if name in self.arrays
            else f"{name[:64]} ({self.unread[name].what})"
            for name in (names or [*self.arrays, *self.unread])[:13]
        ]
        return ", ".join(shown[:12] + ["..."] * (len(shown) > 12)) or "nothing"


def scope_of(name: str) -> str:
    """What goes before the name of a field beside this one: `results.` for `results.H`."""
    return name[: name.rfind(".") + 1]


def without_indices(name: str) -> str:
    return _INDEX.sub("", name)
