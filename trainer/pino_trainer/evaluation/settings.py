"""What an evaluation measures, and on how many channels."""

from collections.abc import Collection
from dataclasses import dataclass, field

from pino_core.physics.coder import Pins
from pino_core.support.errors import InputError

RATE_FIGURES = ("ofdm", "mimo")
FIGURES = (
    "convergence",
    "probes",
    "gain",
    "time",
    "gain-time",
    "tracking",
    "ablation",
    *RATE_FIGURES,
)

MAX_CHANNELS = 100_000
PAPER_EPOCHS = 500
_BUDGET_RANGE_MS = (0.01, 10_000.0)


def check_names(kind: str, names: Collection[str], known: Collection[str]) -> None:
    for name in names:
        if name not in known:
            raise InputError(f"unknown {kind} {name!r}; choose from {', '.join(known)}")


@dataclass(frozen=True, kw_only=True)
class EvaluationSettings:
    """An evaluation. Every count takes the first so many channels of one seeded sequence.

    Attributes:
        figures, methods: which to include. Empty means all that can run here.
        num_channels: for all but the slow methods.
        num_slow_channels: for `pino-full` and SEBO with J = 20; at most `num_channels` are used.
        num_sweep_channels: for each M of the `probes` figure; likewise.
        num_tracks: moving channels at each Doppler frequency.
        num_scenes: at each SNR of the `ofdm` and `mimo` figures.
        budget_ms: of `auto`, `pino` and `search` wherever the budget is not swept.
        probes: each M at which `pino-full` is compared with the other methods.
        max_epochs: of `pino-full`.
        codebook_size: of the Lloyd table.
        cpu_time: time the slow methods by their CPU time, so that they need not run alone.
    """

    figures: tuple[str, ...] = ()
    methods: tuple[str, ...] = ()
    num_channels: int = 30
    num_slow_channels: int = 2
    num_sweep_channels: int = 1
    num_tracks: int = 4
    num_scenes: int = 8
    budget_ms: float = 10.0
    probes: tuple[int, ...] = (64, 256)
    max_epochs: int = PAPER_EPOCHS
    codebook_size: int = 1024
    cpu_time: bool = False
    pins: Pins = field(default=Pins())
    seed: int = 0

    def __post_init__(self) -> None:
        check_names("figure", self.figures, FIGURES)
        for name, count in vars(self).items():
            if name.startswith("num_") and not 1 <= count <= MAX_CHANNELS:
                kind = name.removeprefix("num_").replace("_", " ")
                raise InputError(f"the number of {kind} must be 1 to {MAX_CHANNELS}; got {count}")
        least, most = _BUDGET_RANGE_MS
        if not least <= self.budget_ms <= most:
            raise InputError(
                f"the budget must be from {least:g} to {most:g} ms; got {self.budget_ms:g} ms"
            )


PRESETS = {
    "quick": EvaluationSettings(max_epochs=100),
    "full": EvaluationSettings(
        num_channels=500, num_slow_channels=40, num_sweep_channels=12, num_tracks=40, num_scenes=200
    ),
}
