"""Drive the service as firmware would, from noisy pilots on a moving channel.

    python examples/closed_loop.py --plot closed-loop.png

`Receiver` is the part to copy: it can only set a coder and read one complex number. `Air` stands
for the hardware and the channel, which the receiver never sees.
"""

import argparse
import math
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from pino_cli import make_solver, spawn_server
from pino_core import InputError, Pilots, Problem, channel_track, doppler_correlation, load_model
from pino_edge import Client

Bits = NDArray[np.uint8]
Complex = NDArray[np.complex128]
Real = NDArray[np.float64]

INTERVAL_S = 0.005
BUDGET_MS = 1.0
SOUNDING_LENGTH = 8


class Air:
    """The built-in antenna in a channel that the caller moves."""

    def __init__(self, noise_power: float, rng: np.random.Generator) -> None:
        self.model = load_model(objective="realized")
        self.network = self.model.network
        self.noise_power, self._rng = noise_power, rng

    def move_to(self, channel: Complex) -> None:
        self._channel = channel

    def listen(self, coder: Bits) -> complex:
        """Set the switches and measure one pilot symbol."""
        clean = self.network.responses(coder)[0] @ self.network.basis @ self._channel
        return complex(clean + complex(*self._rng.normal(0, math.sqrt(self.noise_power / 2), 2)))

    def snr(self, coder: Bits) -> float:
        return float(Problem(self.network, self._channel).gains(coder)[0]) / self.noise_power


class Receiver:
    """The firmware's loop."""

    def __init__(self, client: Client, args: argparse.Namespace) -> None:
        self._client, self._args = client, args
        self._sounding = client.get_antenna().sounding_coders[:SOUNDING_LENGTH]
        self._turn = 0
        self.coder: Bits | None = None
        self.num_changed = 0

    def update(self, air: Air, correlation: float) -> Bits:
        # A new link needs the whole sequence. After that, a few pilots take turns through it.
        count = SOUNDING_LENGTH if self.coder is None else self._args.pilots
        coders = self._sounding[(self._turn + np.arange(count)) % SOUNDING_LENGTH]
        self._turn += count
        pilots = Pilots(
            coders=coders,
            measurements=np.array([air.listen(coder) for coder in coders]),
            noise_power=air.noise_power,
            correlation=correlation,
        )
        reply = self._client.optimize(
            pilots=pilots,
            link_id="example",
            budget_ms=BUDGET_MS,
            applied_coder=self.coder,
            min_improvement_db=self._args.min_improvement_db,
        )
        self.coder = reply.coder
        self.num_changed += reply.num_changed or 0
        return reply.coder


def simulate(client: Client, args: argparse.Namespace) -> dict[str, Real]:
    """The SNR at each update, for each way of choosing the coder."""
    rng = np.random.default_rng(args.seed)
    air, receiver = Air(10 ** (-args.snr_db / 10), rng), Receiver(client, args)
    fixed = make_solver("fixed", air.model)
    correlation = doppler_correlation(args.doppler_hz, INTERVAL_S)
    rows = []
    for channel in channel_track(rng, args.updates, air.network.num_angles, correlation):
        air.move_to(channel)
        coders = (
            client.optimize(channel, budget_ms=BUDGET_MS).coder,
            receiver.update(air, correlation),
            fixed.solve(channel).coder,
        )
        rows.append([air.snr(coder) for coder in coders])
    print(f"channel correlation between updates: {correlation:.4f}")
    print(f"switches changed at each update: {receiver.num_changed / args.updates:.1f}")
    names = ("channel known", f"{args.pilots} pilots an update", "fixed matched antenna")
    return dict(zip(names, np.array(rows).T, strict=True))


def plot(snrs: dict[str, Real], path: Path) -> None:
    figure = Figure(figsize=(8, 3.6), layout="constrained")
    axes = figure.subplots()
    for (name, snr), colour in zip(snrs.items(), ("black", "tab:blue", "tab:orange"), strict=True):
        axes.plot(np.arange(len(snr)) * INTERVAL_S, 10 * np.log10(snr), colour, lw=1, label=name)
    axes.set(xlabel="time (s)", ylabel="received SNR (dB)")
    axes.grid(alpha=0.3)
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(path, format="png", dpi=120)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--plot", type=Path, default=Path("closed-loop.png"))
    parser.add_argument("--updates", type=int, default=600)
    parser.add_argument("--pilots", type=int, default=2, help="for each update")
    parser.add_argument("--snr-db", type=float, default=20, help="of an isotropic antenna")
    parser.add_argument("--doppler-hz", type=float, default=6.4, help="updates are 5 ms apart")
    parser.add_argument("--min-improvement-db", type=float, default=0.3)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    if args.updates < 1 or args.pilots < 1 or args.seed < 0:
        parser.error("--updates and --pilots must be positive, and --seed at least 0")
    try:
        with spawn_server("--objective", "realized") as server, Client(server.address) as client:
            snrs = simulate(client, args)
        for name, snr in snrs.items():
            mean_db, worst_db = 10 * np.log10([snr.mean(), np.percentile(snr, 5)])
            print(f"{name}: mean SNR {mean_db:.1f} dB, 5th percentile {worst_db:.1f} dB")
        plot(snrs, args.plot)
    except (InputError, OSError) as error:
        parser.error(str(error))


if __name__ == "__main__":
    main()
