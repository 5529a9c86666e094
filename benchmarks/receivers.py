"""What the objective, real switches and pilots do to the power that reaches a receiver.

Only the table `time` depends on the machine's speed. In the others, work limits every search.
"""

import argparse
import math
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pino_core import Pilots, Problem, Scene, Switch, channel_track, load_model, rayleigh_channels
from pino_core.channels.fading import complex_normal
from pino_core.estimation.estimator import Estimator
from pino_core.io.model import Model
from pino_core.physics.switched_network import Network
from pino_core.support.arrays import Bits, Complex, Real
from pino_edge import Engine, EngineSettings, Update

NUM_MOVES = 20_000
NUM_PILOT_MOVES = 5_000
NOISE_POWER = 0.01  # 20 dB below an isotropic antenna's mean signal
DIODE = Switch(on_ohm=1.5 + 2j * math.pi * 2.4e9 * 0.3e-9)
CORRELATION = 0.995
STRIDE = 11


def engine_for(model: Model) -> Engine:
    return Engine(model, EngineSettings(use_pino=False))


def print_head(*names: str) -> None:
    print("\n|", " | ".join(names), "|\n" + "|---" * len(names) + "|")


def print_row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def mean_gain(network: Network, channels: Complex, coders: Iterable[Bits]) -> float:
    pairs = zip(channels, coders, strict=True)
    return float(np.mean([Problem(network, g).gains(coder) for g, coder in pairs]))


def compare_objectives(count: int) -> None:
    def solve(model: Model) -> list[Bits]:
        with engine_for(model) as engine:
            return [engine.optimize(Update(channel=g, max_moves=NUM_MOVES)).coder for g in channels]

    print_head("chosen for", "normalized gain", "realized gain", "on diodes", "chosen for diodes")
    models = [load_model(objective=name) for name in ("normalized", "realized")]
    channels = rayleigh_channels(np.random.default_rng(6), count, models[0].network.num_angles)
    for model in models:
        network, coders = model.network, solve(model)
        real = Network(replace(network.antenna, switch=DIODE), network.objective)
        gains = [mean_gain(other.network, channels, coders) for other in models]
        gains += [mean_gain(real, channels, c) for c in (coders, solve(Model(real, None)))]
        print_row(network.objective.name, *(f"{gain:.2f}" for gain in gains))


@dataclass(frozen=True, kw_only=True)
class Radio:
    """What a radio measures, and what it tells the engine.

    Attributes:
        cycle: it takes turns through this many of the sounding coders.
        is_unlocked: its phase is new at each update, whether or not it says so by `new_phase`.
    """

    cycle: int = 8
    is_unlocked: bool = False
    new_phase: bool = False
    has_powers: bool = False


RADIOS = {
    "one phase": Radio(),
    "a new phase, with `new_phase`": Radio(is_unlocked=True, new_phase=True),
    "a new phase, without `new_phase`": Radio(is_unlocked=True),
    "`powers`": Radio(cycle=16, has_powers=True),
}


class Rig:
    """An engine for the built-in antenna, and the receiver that feeds it."""

    def __init__(self) -> None:
        self.engine = Engine(load_model(objective="realized"))
        self.network, self.sounding = self.engine.model.network, self.engine.sounding_coders()
        self.rng = np.random.default_rng(6)

    def hear(self, coders: Bits, channels: Complex, frequency_hz: float | None = None) -> Complex:
        """(..., P) noisy measurements of channels (..., 2K)."""
        patterns = self.network.responses(coders, frequency_hz) @ self.network.basis
        clean = channels @ patterns.T
        return clean + math.sqrt(NOISE_POWER) * complex_normal(self.rng, *clean.shape)

    def pilots(self, radio: Radio, channel: Complex, first: int, count: int) -> Pilots:
        coders = self.sounding[(first + np.arange(count)) % radio.cycle]
        heard = self.hear(coders, channel)
        heard *= np.exp(2j * np.pi * self.rng.random() * radio.is_unlocked)
        return Pilots(
            coders=coders,
            measurements=None if radio.has_powers else heard,
            powers=abs(heard) ** 2 if radio.has_powers else None,
            noise_power=NOISE_POWER,
            correlation=CORRELATION,
            new_phase=radio.new_phase,
        )

    def coder(self, max_moves: int | None = NUM_PILOT_MOVES, **update: Any) -> Bits:
        return self.engine.optimize(Update(max_moves=max_moves, **update)).coder

    def share_of_known(self, channels: Complex) -> Callable[[Iterable[Bits]], str]:
        known = mean_gain(self.network, channels, [self.coder(channel=g) for g in channels])
        return lambda coders: f"{mean_gain(self.network, channels, coders) / known:.1%}"


def compare_new_links(count: int) -> None:
    rig, counts = Rig(), (4, 8, 12, 16)
    channels = rayleigh_channels(rig.rng, count, rig.network.num_angles)
    share = rig.share_of_known(channels)
    print_head("a new link, from this many", *map(str, counts))
    for name, radio in (("measurements", Radio(cycle=16)), ("powers", RADIOS["`powers`"])):
        coders = ((rig.coder(pilots=rig.pilots(radio, g, 0, n)) for g in channels) for n in counts)
        print_row(name, *map(share, coders))


def compare_links(count: int) -> None:
    """The channel moves slowly, so the link is long and only some of its updates are searched."""
    rig, counts = Rig(), (2, 3, 4)
    estimator = Estimator(rig.network)
    track = channel_track(rig.rng, count * STRIDE, rig.network.num_angles, CORRELATION)
    share = rig.share_of_known(track[::STRIDE])

    def follow(radio: Radio, n: int) -> Iterable[Bits]:
        last = None
        for t, channel in enumerate(track):
            pilots = rig.pilots(radio, channel, t * n, n if t else radio.cycle)
            estimate, last, _ = estimator.from_pilots(pilots, last)
            if t % STRIDE == 0:
                yield rig.coder(channel=estimate)

    def after_a_channel(n: int) -> Iterable[Bits]:
        for t in range(0, len(track), STRIDE):
            rig.coder(0, channel=track[max(t - 1, 0)], link_id="mixed")
            yield rig.coder(pilots=rig.pilots(Radio(), track[t], t, n), link_id="mixed")

    print_head("along a link, pilots an update", *map(str, counts))
    for name, radio in RADIOS.items():
        print_row(name, *(share(follow(radio, n)) for n in counts))
    print_row("one phase, just after a channel update", *map(share, map(after_a_channel, counts)))


def compare_nulls(count: int) -> None:
    """Two interferers as strong as the signal, and 8 pilots from the wanted transmitter."""
    rig = Rig()
    coders = rig.sounding[:8]
    truths = complex_normal(rig.rng, count, 1, 3, 2 * rig.network.num_angles)
    heard = rig.hear(coders, truths)
    scenes = [
        Scene(desired=g[:, :1], interference=g[:, 1:], noise_power=NOISE_POWER) for g in truths
    ]

    def print_sinr(name: str, updates: Iterable[dict[str, Any]]) -> None:
        results = [rig.engine.optimize(Update(max_moves=NUM_MOVES, **u)) for u in updates]
        pairs = zip(scenes, results, strict=True)
        sinrs = np.array([Problem(rig.network, s).scores(result.coder)[0] for s, result in pairs])
        in_db, replied_db = 10 * np.log10(sinrs), [result.sinr_db or 0.0 for result in results]
        figures = (in_db.mean(), np.percentile(in_db, 5), np.mean(replied_db))
        print_row(name, *(f"{figure:.1f} dB" for figure in figures))

    def without_error(pilots: Pilots) -> Scene:
        scene = careless.from_pilots(pilots).channel
        assert isinstance(scene, Scene)
        return replace(scene, noise_power=NOISE_POWER)

    careless = Estimator(rig.network, num_error_rows=0)
    print_head("the interferers", "true SINR, mean in dB", "5th percentile", "the reply's SINR")
    print_sinr("known channels", ({"scene": scene} for scene in scenes))
    for n in (8, 4):
        given = [
            Pilots(
                coders=coders,
                measurements=y[:, :1],
                interference=y[:, 1:, :n],
                interference_coders=coders[:n],
                noise_power=NOISE_POWER,
            )
            for y in heard
        ]
        print_sinr(f"{n} pilots from each", ({"pilots": pilots} for pilots in given))
        print_sinr("the same, ignoring the error", ({"scene": without_error(p)} for p in given))


def compare_times(count: int) -> None:
    rig = Rig()
    network, estimator = rig.network, Estimator(rig.network)
    channels = rayleigh_channels(rig.rng, count, network.num_angles)

    def plain(coders: Bits) -> Pilots:
        heard = rig.hear(coders, channels[0])
        return Pilots(coders=coders, measurements=heard, noise_power=NOISE_POWER)

    def wideband(num_subcarriers: int) -> Callable[[], Pilots]:
        coders = rig.sounding[:8]
        subcarrier_hz: Real = np.linspace(2.39e9, 2.41e9, num_subcarriers)
        heard = np.array([rig.hear(coders, channels[:2], f) for f in subcarrier_hz])
        pilots = Pilots(
            coders=coders,
            measurements=heard[:, :1],
            interference=heard[:, 1:],
            subcarrier_hz=subcarrier_hz,
            noise_power=NOISE_POWER,
            new_phase=True,
        )
        return lambda: pilots

    def random_coders() -> Bits:
        return rig.rng.integers(0, 2, (256, network.num_switches), np.uint8)

    kept = random_coders()
    cases: dict[str, tuple[float, Callable[[], Pilots]]] = {
        "2 pilots": (1, lambda: plain(rig.sounding[:2])),
        "256 pilots, on the same coders each time": (1, lambda: plain(kept)),
        "256 pilots, on new coders each time": (1, lambda: plain(random_coders())),
        "16 powers": (5, lambda: rig.pilots(RADIOS["`powers`"], channels[0], 0, 16)),
        "8 pilots and an interferer at 52 subcarriers": (1, wideband(52)),
        "the same at 1,024 subcarriers": (10, wideband(1024)),
    }
    print_head("update", "budget", "estimating, p50", "whole update, p50", "p99")
    for name, (budget_ms, make) in cases.items():
        estimating, whole, last = [], [], None
        for _ in range(count):
            pilots, began_ns = make(), time.perf_counter_ns()
            last = estimator.from_pilots(pilots, last, began_ns + int(budget_ms * 1e6)).estimate
            estimating.append((time.perf_counter_ns() - began_ns) / 1e6)
            update = Update(pilots=pilots, budget_ms=budget_ms, link_id=name)
            whole.append(rig.engine.optimize(update).elapsed_ms)
        times = (np.median(estimating), *np.percentile(whole, (50, 99)))
        print_row(name, f"{budget_ms:g} ms", *(f"{ms:.2f} ms" for ms in times))
    powers = (rig.pilots(RADIOS["`powers`"], g, 0, 16) for g in channels)
    share = rig.share_of_known(channels)(rig.coder(None, pilots=p, budget_ms=5) for p in powers)
    print(f"\n16 powers on a new link, within 5 ms: {share} of the gain with a known channel")


TABLES = {
    "objectives": compare_objectives,
    "new-links": compare_new_links,
    "links": compare_links,
    "nulls": compare_nulls,
    "time": compare_times,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=list(TABLES))
    parser.add_argument("--channels", type=int, default=500)
    args = parser.parse_args()
    for name in args.tables:
        TABLES[name](args.channels)


if __name__ == "__main__":
    main()
