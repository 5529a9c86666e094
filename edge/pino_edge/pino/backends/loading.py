"""Opening a back end, checking it, and measuring what its calls cost."""

import contextlib
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pino_core.io.model import Model
from pino_core.physics.relaxation import prior_input
from pino_core.support.clock import NEVER_NS, SYSTEM_CLOCK, Cancellation
from pino_edge.pino.backends import open_backend
from pino_edge.pino.backends.base import Backend
from pino_edge.pino.backends.compiled import NumbaBackend
from pino_edge.pino.backends.parity import check_parity
from pino_edge.pino.kernels.loop import Limits
from pino_edge.pino.kernels.workshop import Workshop
from pino_edge.pino.probes import Probes

_WARM_UP_CALLS = 12
_WARM_UP_NS = 300_000_000


class Cost:
    """The time that a call takes, such that a slow spell cannot rule the call out for good.

    One slow call barely raises the estimate. Each refusal lowers it towards the least CPU time
    seen in the warm-up, which other processes do not lengthen, until the call is timed again.
    """

    def __init__(self, estimate_ns: float, floor_ns: float) -> None:
        self.estimate_ns = estimate_ns
        self._floor_ns = min(floor_ns, estimate_ns)

    @classmethod
    def measure(cls, call: Callable[[], object]) -> "Cost":
        wall: list[int] = []
        cpu: list[int] = []
        while len(wall) < 2 or (len(wall) < _WARM_UP_CALLS and sum(wall) < _WARM_UP_NS):
            started_cpu_ns, started_ns = time.thread_time_ns(), time.perf_counter_ns()
            call()
            wall.append(time.perf_counter_ns() - started_ns)
            cpu.append(time.thread_time_ns() - started_cpu_ns)
        return cls(min(wall), min(cpu))

    def fits(self, duration_ns: float) -> bool:
        if duration_ns >= self.estimate_ns:
            return True
        if duration_ns >= self._floor_ns:
            self.estimate_ns *= 0.98
        return False

    def record(self, duration_ns: int) -> None:
        self.estimate_ns += 0.125 * (min(duration_ns, 2 * self.estimate_ns) - self.estimate_ns)


class Loaded(NamedTuple):
    """A back end that is ready to serve.

    Attributes:
        parity_error: of its step, against float64.
        iteration_cost: of a whole iteration on one channel, with its noise and scoring.
        prior_cost: None if it has no prior.
    """

    backend: Backend
    parity_error: float
    iteration_cost: Cost
    prior_cost: Cost | None


def load_backend(
    name: str, model: Model, workshop: Workshop, *, use_prior: bool, is_named: bool
) -> Loaded:
    """Load, check and warm up a back end on this thread. It may raise anything."""
    backend = open_backend(name, model, use_prior=use_prior, is_named=is_named)
    try:
        return Loaded(backend, check_parity(backend, model), *_warm_up(backend, workshop))
    except Exception:
        with contextlib.suppress(Exception):  # one that has failed may not close
            backend.close()
        raise


def _warm_up(backend: Backend, workshop: Workshop) -> tuple[Cost, Cost | None]:
    size, never = workshop.network.num_switches, Cancellation()
    with Probes(workshop, workshop.trial, np.ones((1, size), np.uint8), 0.0, 0) as probes:

        def iterate() -> None:
            if isinstance(backend, NumbaBackend):
                limits = Limits(0, probes.iterations + 1, NEVER_NS, 0, 0)
                backend.iterate(probes, limits, SYSTEM_CLOCK, never)
            else:
                probes.iterate_on(backend)

        probes.advise(np.zeros(size, np.float32))
        channel = prior_input(workshop.trial.channel)
        prior_cost = Cost.measure(lambda: backend.prior(channel)) if backend.has_prior else None
        return Cost.measure(iterate), prior_cost
