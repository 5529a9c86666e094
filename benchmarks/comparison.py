"""Run the paper's comparison under both objectives, and write it into docs/evaluation.md.

    python benchmarks/comparison.py runs/comparison

For each objective it runs `pino-full`, adds a prior and HMSM to the built-in codebook, and times
the other methods, which needs an idle machine. It resumes from the folder when it is run again.
"""

import argparse
import json
import re
import shutil
from pathlib import Path
from typing import Any

from pino_cli.main import main as pino
from pino_core.io.bundle import PRIOR_GRAPH, builtin_bundle, load_bundle

DOCS = Path(__file__).parents[1] / "docs"
SIZES = (
    "--channels 100 --slow-channels 10 --sweep-channels 4 --tracks 4 --scenes 16 "
    "--probes 256 --max-epochs 100 --cpu-time"
)
SLOW_FIGURES = ("convergence", "probes", "gain")
FIGURES = {
    "normalized": ("convergence", "probes", "gain", "gain-time", "ablation"),
    "realized": ("gain", "gain-time", "tracking", "ofdm", "mimo"),
}

Results = dict[str, Any]


def run(*words: object) -> None:
    if status := pino([str(word) for word in words]):
        raise SystemExit(status)


def prepare(folder: Path, objective: str) -> tuple[Path, Path]:
    """The bundle and `pino-full`'s trials. Both resume, and neither needs an idle machine."""
    bundle, trials = folder / objective, folder / f"{objective}-pino-full"
    figures = ",".join(name for name in FIGURES[objective] if name in SLOW_FIGURES)
    flags = ["--objective", objective, "--methods", "pino-full", "--figures", figures]
    run("evaluate", "--out", trials, *flags, *SIZES.split())
    if not bundle.exists():
        shutil.copytree(builtin_bundle(objective).path, bundle)
    if not load_bundle(bundle).has(PRIOR_GRAPH):
        run("train", "--out", bundle, "--only", "prior,hmsm", "--scale", 0.5)
        run("export", bundle)
    return bundle, trials


def evaluate(folder: Path, objective: str) -> Results:
    bundle, trials = prepare(folder, objective)
    out = folder / f"{objective}-results"
    flags = [*SIZES.split(), "--figures", ",".join(FIGURES[objective])]
    run("evaluate", "--out", out, "--bundle", bundle, "--reuse", trials, *flags)
    for name in set(FIGURES[objective]) - {"gain"}:
        is_second = objective == "realized" and name in FIGURES["normalized"]
        shutil.copy(out / f"{name}.png", DOCS / "figures" / f"{name}{'-realized' * is_second}.png")
    results: Results = json.loads((out / "results.json").read_bytes())
    return results


def estimate(row: dict[str, Any], name: str, scale: float = 1, digits: int = 2) -> str:
    value, margin = scale * row[name], scale * (row[f"{name}_high"] - row[name])
    return f"{value:.{digits}f} ± {margin:.{digits}f}".replace("-", "−")


def duration(elapsed_ms: float) -> str:
    value, unit = (elapsed_ms, "ms") if elapsed_ms < 995 else (elapsed_ms / 1e3, "s")
    return f"{float(f'{value:.2g}'):g} {unit}"


def named(series: str) -> str:
    """A series, with its method's name as code."""
    return re.sub(r"^[^,]+", r"`\g<0>`", series)


def table(heads: list[str], rows: list[list[str]]) -> str:
    lines = ["| " + " | ".join(cells) + " |" for cells in (heads, *rows)]
    return "\n".join([lines[0], "|---" * len(heads) + "|", *lines[1:]])


def gains_table(normalized: Results, realized: Results) -> str:
    rows = []
    for first, second in zip(normalized["gain"], realized["gain"], strict=True):
        shares = [estimate(row, "share", 100, 1) + "%" for row in (first, second)]
        times = [duration(row["elapsed_ms"]) for row in (first, second)]
        name = named(first["series"]) + (f" ({first['table']})" if first["table"] else "")
        rows.append([name, str(first["num_trials"]), shares[0], times[0], shares[1], times[1]])
    heads = ["method", "channels", "share, `normalized`", "time", "share, `realized`", "time"]
    return table(heads, rows)


def pairs_table(normalized: Results, realized: Results) -> str:
    def pairs(results: Results) -> list[dict[str, Any]]:
        return [
            row
            for row in results["pairs"]
            if row["figure"] == "gain"
            and row["second"].startswith("pino-full")
            and row["first"].startswith("sebo")
        ]

    rows = [
        [f"{named(both[0]['first'])} minus {named(both[0]['second'])}"]
        + [estimate(row, "difference") for row in both]
        for both in zip(pairs(normalized), pairs(realized), strict=True)
    ]
    return table(["difference in mean gain", "`normalized`", "`realized`"], rows)


def rates_table(realized: Results) -> str:
    rows = []
    for ofdm, mimo in zip(realized["ofdm"], realized["mimo"], strict=True):
        if ofdm["snr_db"] == 10:
            rows.append([named(ofdm["series"]), estimate(ofdm, "rate"), estimate(mimo, "rate")])
    return table(["bit/s/Hz at an SNR of 10 dB", "OFDM", "4×4 MIMO"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="for the bundles and the results")
    args = parser.parse_args()
    normalized, realized = (evaluate(args.folder, name) for name in FIGURES)
    page = DOCS / "evaluation.md"
    text = page.read_text()
    for name, made in (
        ("gains", gains_table(normalized, realized)),
        ("pairs", pairs_table(normalized, realized)),
        ("rates", rates_table(realized)),
    ):
        start, end = f"<!-- {name} -->\n", f"<!-- end of {name} -->"
        text = text[: text.index(start)] + f"{start}\n{made}\n\n" + text[text.index(end) :]
    page.write_text(text)


if __name__ == "__main__":
    main()
