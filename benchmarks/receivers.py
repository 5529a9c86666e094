"""What the objective, real switches and pilots do to the power that reaches a receiver.

Every search is limited by work, so the figures do not depend on the machine's speed.
"""

import argparse
import math
from dataclasses import replace

import numpy as np

from pino_core import Pilots, Problem, Switch, channel_track, load_model, rayleigh_channels
from pino_core.channels.fading import complex_normal
from pino_core.io.model import Model
from pino_core.physics.switched_network import Network
from pino_core.support.arrays import Bits, Complex
from pino_edge import Engine, EngineSettings, Update

NUM_MOVES = 20_000
NOISE_POWER = 0.01  # 20 dB below an isotropic antenna's mean signal
DIODE = Switch(on_ohm=1.5 + 2j * math.pi * 2.4e9 * 0.3e-9)
SOUNDING_LENGTH = 8
CORRELATION = 0.99


def engine_for(model: Model) -> Engine:
    return Engine(model, EngineSettings(use_pino=False))


def solve(model: Model, channels: Complex) -> list[Bits]:
    with engine_for(model) as engine:
        return [engine.optimize(Update(channel=g, max_moves=NUM_MOVES)).coder for g in channels]


def mean_gain(network: Network, channels: Complex, coders: list[Bits]) -> float:
    pairs = zip(channels, coders, strict=True)
    return float(np.mean([Problem(network, g).gains(coder) for g, coder in pairs]))


def compare_objectives(channels: Complex) -> None:
    print("| chosen for | normalized gain | realized gain | on diodes | chosen for diodes |")
    print("|---" * 5 + "|")
    models = [load_model(objective=name) for name in ("normalized", "realized")]
    for model in models:
        network, coders = model.network, solve(model, channels)
        real = Network(replace(network.antenna, switch=DIODE), network.objective)
        gains = [mean_gain(other.network, channels, coders) for other in models]
        gains.append(mean_gain(real, channels, coders))
        gains.append(mean_gain(real, channels, solve(Model(real, None), channels)))
        print(f"| {network.objective.name} |", " | ".join(f"{g:.2f}" for g in gains), "|")


def from_pilots(engine: Engine, channel: Complex, turns: range, link_id: str, seed: int) -> Bits:
    network = engine.model.network
    coders = engine.sounding_coders()[np.array(turns) % SOUNDING_LENGTH]
    noise = math.sqrt(NOISE_POWER) * complex_normal(np.random.default_rng(seed), len(coders))
    pilots = Pilots(
        coders=coders,
        measurements=network.responses(coders) @ Problem(network, channel).modes + noise,
        noise_power=NOISE_POWER,
        correlation=CORRELATION,
    )
    return engine.optimize(Update(pilots=pilots, link_id=link_id, max_moves=NUM_MOVES)).coder


def compare_pilots(channels: Complex, track: Complex) -> None:
    print("\n| pilots an update | share of a known channel's gain: new link | on a link |")
    print("|---" * 3 + "|")
    model = load_model(objective="realized")
    known = [mean_gain(model.network, g, solve(model, g)) for g in (channels, track)]
    with engine_for(model) as engine:
        for count in (2, 4, 8):
            fresh = [from_pilots(engine, g, range(count), "", n) for n, g in enumerate(channels)]
            linked = [
                from_pilots(engine, g, range(n * count, (n + 1) * count), str(count), n)
                for n, g in enumerate(track)
            ]
            print(
                f"| {count} | {mean_gain(model.network, channels, fresh) / known[0]:.1%} "
                f"| {mean_gain(model.network, track, linked) / known[1]:.1%} |"
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--channels", type=int, default=500)
    args = parser.parse_args()
    rng, num_angles = np.random.default_rng(6), load_model().network.num_angles
    channels = rayleigh_channels(rng, args.channels, num_angles)
    compare_objectives(channels)
    compare_pilots(channels, channel_track(rng, args.channels, num_angles, CORRELATION))


if __name__ == "__main__":
    main()
