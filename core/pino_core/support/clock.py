"""Time as both Python and the kernels read it, so that a test can replace it."""

import sys
import time
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from pino_core.support.arrays import Integers
from pino_core.support.jit import inline, intrinsic

NEVER_NS = 2**62
"""A deadline that does not come."""

_NOW, _NS_PER_MOVE = 0, 1


class Clock:
    """The system's performance counter. Kernels are given `state`."""

    def __init__(self) -> None:
        self.state: Integers = np.zeros(2, np.int64)

    def now_ns(self) -> int:
        return time.perf_counter_ns()

    def charge(self, num_moves: float) -> None:
        """Note work that takes about as long as this many moves. Only a virtual clock cares."""


class VirtualClock(Clock):
    """A clock that only `advance`, the search's moves and `charge` drive."""

    def __init__(self, ns_per_move: int = 500) -> None:
        super().__init__()
        self.state[_NS_PER_MOVE] = ns_per_move

    def now_ns(self) -> int:
        return int(self.state[_NOW])

    def advance(self, duration_ns: int) -> None:
        self.state[_NOW] += duration_ns

    def charge(self, num_moves: float) -> None:
        self.advance(int(num_moves * self.state[_NS_PER_MOVE]))


class Cancellation:
    """Lets one thread end another's work early. Kernels are given `flag`, (1,) and 0 until then."""

    __slots__ = ("flag",)

    def __init__(self) -> None:
        self.flag: Integers = np.zeros(1, np.int64)

    def cancel(self) -> None:
        self.flag[0] = 1

    @property
    def is_cancelled(self) -> bool:
        return bool(self.flag[0])


SYSTEM_CLOCK = Clock()


@intrinsic
def _perf_counter_ns(_typing: Any) -> Any:
    """`time.perf_counter_ns`, through the C function of CPython that needs no GIL."""

    def emit(_context: Any, builder: Any, _signature: Any, _args: Any) -> Any:
        int64 = ir.IntType(64)
        if sys.version_info >= (3, 13):
            shape = ir.FunctionType(ir.IntType(32), [int64.as_pointer()])
            read = cgutils.get_or_insert_function(builder.module, shape, "PyTime_PerfCounterRaw")
            slot = cgutils.alloca_once(builder, int64)
            builder.call(read, [slot])
            return builder.load(slot)
        shape = ir.FunctionType(int64, [])
        read = cgutils.get_or_insert_function(builder.module, shape, "_PyTime_GetPerfCounter")
        return builder.call(read, [])

    return types.int64(), emit


@inline
def read_clock(state: Integers, moves_done: int) -> int:
    """In a kernel: the time in ns, after charging a virtual clock for `moves_done` moves."""
    if state[_NS_PER_MOVE] == 0:
        return int(_perf_counter_ns())
    state[_NOW] += moves_done * state[_NS_PER_MOVE]
    return int(state[_NOW])
