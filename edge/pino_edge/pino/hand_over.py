"""An update's work for a back end on its own thread, which leaves its coders in a mailbox."""

from typing import NamedTuple

import numpy as np

from pino_core.physics.problem import Problem
from pino_core.search.budget import HOST_SHARE
from pino_core.search.mailbox import new_mailbox
from pino_core.search.update import TRUST_POWER
from pino_core.search.workspace import PINO, PRIOR, Known, Plan, nothing_known
from pino_core.support.arrays import Complex
from pino_core.support.clock import NEVER_NS, Cancellation, Clock
from pino_edge.pino.backends.host_thread import HostThread, Job
from pino_edge.pino.hosted_probes import HostedProbes, ask_prior

# The prior is asked once the channel has jumped or drifted this far from where the link was last
# advised. Iterations alone follow a peak, but seldom change it.
_JUMP_CORRELATION = 0.97


class Request(NamedTuple):
    """An update as the back end's thread needs it.

    Attributes:
        advised_modes: the link's channel when the prior or a search last gave it a coder, if ever.
    """

    problem: Problem
    known: Known
    advised_modes: Complex | None
    plan: Plan
    clock: Clock
    cancellation: Cancellation


class HandOver(Job):
    """The prior, iterations, or both. A coder that comes late serves the link's next update.

    Attributes:
        iterations: those that it has posted so far.
    """

    def __init__(
        self, request: Request, until_ns: int, *, asks_prior: bool, iterates: bool
    ) -> None:
        super().__init__()
        self._request, self._until_ns = request, until_ns
        self.asks_prior, self.iterates, self.iterations = asks_prior, iterates, 0
        self.mailbox, size = request.known.mailbox, len(request.problem.pins)
        if self.mailbox is nothing_known(size).mailbox:
            self.mailbox = new_mailbox(size)

    def wait(self) -> None:
        """Until it ends, or the update's loops must stop."""
        stop_ns = self._request.plan.stop_ns
        left_s = (stop_ns - self._request.clock.now_ns()) / 1e9
        self.ended.wait(None if stop_ns == NEVER_NS else max(left_s, 0))

    def perform(self, host: HostThread) -> None:
        problem, known, _, plan, clock, cancellation = self._request
        backend, advice = host.loaded.backend, None
        if self.asks_prior:
            advice = host.call(lambda: ask_prior(backend, problem))
            self.mailbox.post(advice, PRIOR)
        if not self.iterates:
            return
        probes = HostedProbes(backend, host.loaded.probes, problem, plan.seed + 1)
        if len(known.remembered):
            trust = _correlation(known.remembered_modes, problem) ** TRUST_POWER
            probes.start_near(known.remembered[:, 0], trust)
        if advice is not None:
            probes.start_near(advice, 1.0)
        while self.iterations < plan.max_iterations and not self.ended.is_set():
            if cancellation.is_cancelled or clock.now_ns() >= self._until_ns:
                break
            best = host.call(probes.iterate)
            is_priors = advice is not None and np.array_equal(best[:1], advice)
            self.mailbox.post(best, PRIOR if is_priors else PINO)
            self.iterations += 1


def is_worth_waking(host: HostThread, left_ns: int) -> bool:
    """Whether its share of that time would have held a call when the back end was loaded."""
    return HOST_SHARE * left_ns >= min(host.loaded.iteration_ns, host.loaded.prior_ns)


def hand_over(host: HostThread, request: Request) -> HandOver | None:
    """Give the thread what it can do in its share of the time. A timed update does not queue."""
    problem, _, advised_modes, plan, clock, _ = request
    now_ns, loaded = clock.now_ns(), host.loaded
    share_ns = int(HOST_SHARE * (plan.stop_ns - now_ns))
    iterates = problem.is_one_channel and loaded.iteration_ns <= share_ns
    is_advised = _correlation(advised_modes, problem) >= _JUMP_CORRELATION
    knows_it = len(problem.task.modes) == 1 and problem.modes.any()
    asks_prior = knows_it and not is_advised and loaded.prior_ns <= share_ns
    job = HandOver(request, now_ns + share_ns, asks_prior=bool(asks_prior), iterates=iterates)
    if (asks_prior or iterates) and host.submit(job, may_queue=plan.stop_ns == NEVER_NS):
        return job
    return None


def _correlation(old: Complex | None, problem: Problem) -> float:
    """|⟨old, new⟩| / (‖old‖ ‖new‖), over the part of the channel that the antenna can see."""
    if old is None or len(old) != 1:
        return 0.0
    new = problem.modes[: old.shape[1]]
    norms = np.linalg.norm(old) * np.linalg.norm(new)
    return min(float(abs(np.vdot(old, new)) / norms), 1.0) if norms > 0 else 0.0
