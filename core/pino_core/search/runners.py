"""Calling the compiled update: on the caller's thread alone, or shared with others."""

import threading
from collections import deque
from collections.abc import Callable
from concurrent import futures

import numpy as np

from pino_core.physics.coder import PinArray, Pins
from pino_core.physics.projection import RawScene
from pino_core.pino.probes import NUM_KEPT
from pino_core.search.update import answer_update
from pino_core.search.workspace import Known, Outcome, Plan, Workspace, nothing_known
from pino_core.support.clock import NEVER_CANCELLED, NEVER_NS, Cancellation, Clock
from pino_core.support.jit import bound_to

_MOST_IDLE = 8  # workspaces
_LEAST_SHARED_NS = 500_000  # with less time left, waking other threads does not pay
_COLLECTING_NS = 100_000  # other threads stop this much sooner, to be done when the caller is


class Runner:
    """Answers updates, each in a workspace that no other thread has. It is compiled once built."""

    def __init__(self, new_workspace: Callable[[], Workspace]) -> None:
        space = new_workspace()
        self._new_workspace, self._idle = new_workspace, deque([space], _MOST_IDLE)
        self._num_modes, size = space.circuit.num_modes, len(space.walker.start)
        known, pins = nothing_known(size), Pins().to_array(size)
        inputs = (space, RawScene(b""), pins, known, Plan(), NEVER_CANCELLED.flag)
        outputs = (known.remembered, known.remembered_modes)
        self._answer_update = bound_to(answer_update, (*inputs, *outputs))

    def run(
        self, scene: RawScene, pins: PinArray, known: Known, plan: Plan, cancellation: Cancellation
    ) -> Outcome:
        try:
            space = self._idle.pop()
        except IndexError:
            space = self._new_workspace()
        coders = np.empty((NUM_KEPT, scene.num_receivers, len(pins)), np.uint8)
        modes = np.empty((scene.num_receivers, self._num_modes), np.complex128)
        arguments = (space, scene, pins, known, plan, cancellation.flag, coders, modes)
        found = self._answer_update(arguments)
        self._idle.append(space)
        return tuple.__new__(Outcome, (coders, modes, *found))


class Team:
    """Shares an update's starts among as many of its threads as are worth waking."""

    def __init__(self, runner: Runner, threads: int, clock: Clock) -> None:
        self._run_alone, self._threads, self._clock = runner.run, threads, clock
        self._pool = futures.ThreadPoolExecutor(threads - 1, "search")
        self._pool_is_free = threading.Lock()

    def run(
        self, scene: RawScene, pins: PinArray, known: Known, plan: Plan, cancellation: Cancellation
    ) -> Outcome:
        # Work is always shared in the same way, so that a seed decides the answer. Time is shared
        # only with idle threads, since a busy one would begin too late.
        threads, is_timed = self._threads, plan.stop_ns < NEVER_NS
        is_small = (
            plan.max_moves < threads or plan.stop_ns - self._clock.now_ns() < _LEAST_SHARED_NS
        )
        if is_small or not self._pool_is_free.acquire(blocking=not is_timed):
            return self._run_alone(scene, pins, known, plan, cancellation)
        share, rest = divmod(plan.max_moves, threads)
        apart = plan._replace(max_moves=share, max_iterations=0, num_threads=threads)
        apart = apart._replace(stop_ns=plan.stop_ns - _COLLECTING_NS * is_timed)
        unshared = known._replace(mailbox=nothing_known(len(pins)).mailbox)
        plans = (apart._replace(thread=n, seed=plan.seed ^ n << 32) for n in range(1, threads))
        others = [
            self._pool.submit(self._run_alone, scene, pins, unshared, each, cancellation)
            for each in plans
        ]
        others[-1].add_done_callback(lambda _: self._pool_is_free.release())
        plan = plan._replace(max_moves=share + rest, num_threads=threads)
        own = self._run_alone(scene, pins, known, plan, cancellation)
        found = [own, *(each.result() for each in others if each.done() or not is_timed)]
        best = max(found, key=lambda each: each.measures[0])
        return best._replace(
            num_moves=sum(each.num_moves for each in found),
            num_iterations=own.num_iterations,
            prepared_ns=own.prepared_ns,
            looked_up_ns=own.looked_up_ns,
            due_ns=own.due_ns,
        )

    def close(self) -> None:
        self._pool.shutdown()
