"""The compiled update as a solver: it holds a coder from its first step, and then improves it."""

import functools

import numpy as np

from pino_core.channels.scene import Scene
from pino_core.codebook.entries import Codebook, new_codebook
from pino_core.physics.coder import PinArray, Pins
from pino_core.physics.direct_solve import REALIZED
from pino_core.physics.problem import DEFAULT_BUDGET_MS, Problem, check_budget, result_of
from pino_core.physics.projection import raw_scene
from pino_core.physics.result import Result
from pino_core.physics.switched_network import Network
from pino_core.search.budget import Reserve
from pino_core.search.precision import precision_for
from pino_core.search.runners import Runner, Team
from pino_core.search.workspace import STAGES, Plan, new_workspace, nothing_known
from pino_core.support.arrays import Bits
from pino_core.support.clock import NEVER_CANCELLED, NEVER_NS, SYSTEM_CLOCK, Clock

# The moves for each switch in a search for a well-matched coder, and the most values of a tableau
# that they may update: about 0.2 s of them at the start, and 1 ms for new pins in an update.
_FIRST_MATCH, _LATER_MATCH = (1000, 1_300_000_000), (3, 5_000_000)
_MATCHED_HZ = 40e6  # to each side, since the best match at one frequency is a sharp resonance
_MOST_MATCHED = 64  # sets of pins whose well-matched coders are kept


class Search:
    """A `Solver`, safe to call from several threads. Its kernels are ready once it is built.

    With `max_moves` and no budget, it is limited by work, and its answer depends on the random
    generator alone.

    Attributes:
        nothing_known: what an update begins with if it has no link and no applied coder.
        precision: that of its tableaux and probes, which is float32 if the network allows.
        run: answers one update, as `Runner.run` does.
    """

    def __init__(
        self,
        network: Network,
        codebook: Codebook | None = None,
        *,
        max_moves: int | None = None,
        threads: int = 1,
        clock: Clock = SYSTEM_CLOCK,
    ) -> None:
        self.network, self.codebook, self.clock = network, codebook, clock
        self.max_moves, self.threads, self.reserve = max_moves, threads, Reserve()
        self.precision = precision_for(network)
        self.nothing_known = nothing_known(network.num_switches)
        new = functools.partial(
            new_workspace, network, codebook or new_codebook(network), self.precision, clock
        )
        self._runner = Runner(functools.partial(new, network.circuit.objective))
        self._team = Team(self._runner, threads, clock) if threads > 1 else None
        self.run = (self._team or self._runner).run
        self._matcher = Runner(functools.partial(new, REALIZED))
        self._matched: dict[bytes, Bits] = {}
        if codebook is None:
            self.well_matched(Pins().to_array(network.num_switches))

    def solve(
        self, problem: Problem, rng: np.random.Generator, budget_ms: float | None = None
    ) -> Result:
        started_ns, stop_ns, known = self.clock.now_ns(), NEVER_NS, self.nothing_known
        if budget_ms is not None or self.max_moves is None:
            budget_ms = DEFAULT_BUDGET_MS if budget_ms is None else budget_ms
            check_budget(budget_ms)
            stop_ns = self.reserve.stop_ns(started_ns, started_ns + int(budget_ms * 1e6))
        if self.codebook is None:
            known = known._replace(spare=self.well_matched(problem.pins))
        plan = Plan(
            stop_ns=stop_ns,
            max_moves=NEVER_NS if self.max_moves is None else self.max_moves,
            looks_up=self.codebook is not None,
            seed=draw_seed(rng),
        )
        found = self.run(problem.raw, problem.pins, known, plan, NEVER_CANCELLED)
        ended_ns = self.clock.now_ns()
        if stop_ns < NEVER_NS:
            self.reserve.note(ended_ns - found.due_ns)
        is_timed_out = stop_ns < NEVER_NS and found.num_moves < plan.max_moves
        how = {
            "stage": STAGES[found.stage],
            "stopped_by": "budget" if is_timed_out else "work",
            "elapsed_ms": (ended_ns - started_ns) / 1e6,
            "num_moves": found.num_moves,
        }
        coder = found.coders[0].reshape(problem.coder_shape)
        return result_of(coder, found.measures, problem.has_rate, how)

    def well_matched(self, pins: PinArray) -> Bits:
        """(1, Q) a coder that keeps the pins and receives much power from all directions.

        The first pins get a long search. Later ones get a short one from that coder, once.
        """
        coder = self._matched.get(pins.tobytes())
        if coder is not None:
            return coder
        network, size, known = self.network, len(pins), self.nothing_known
        moves_a_switch, most_values = _FIRST_MATCH
        if matched := self._matched.copy():
            key, first = next(iter(matched.items()))
            known = known._replace(remembered=first[None])
            moves_a_switch, most_values = _LATER_MATCH
            if len(matched) >= _MOST_MATCHED:
                self._matched = {key: first}
        plan = Plan(max_moves=min(moves_a_switch * size, most_values // size**2), looks_up=False)
        raw = raw_scene(_from_everywhere(network), network.num_angles)
        found: Bits = self._matcher.run(raw, pins, known, plan, NEVER_CANCELLED).coders[0]
        self._matched[pins.tobytes()] = found
        return found

    def close(self) -> None:
        if self._team is not None:
            self._team.close()


def _from_everywhere(network: Network) -> Scene:
    """Equal power in every mode, at the antenna's own frequency and to each side of it."""
    antenna = network.antenna
    at_hz = antenna.frequency_hz + np.array([-_MATCHED_HZ, 0, _MATCHED_HZ])
    at_hz = np.unique(at_hz.clip(antenna.band_hz[0], antenna.band_hz[-1]))
    each_mode = network.basis[None, : network.num_modes].conj()
    return Scene(desired=each_mode.repeat(len(at_hz), axis=0), subcarrier_hz=at_hz)


def draw_seed(rng: np.random.Generator) -> int:
    seed: int = rng.bit_generator.random_raw() >> 1
    return seed
