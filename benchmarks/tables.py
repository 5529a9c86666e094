"""How a benchmark prints a table, and with `--publish` writes it into the manual.

A page of `docs/results/` reserves a table's place with two lines:

    <!-- table: NAME -->
    <!-- end of table -->
"""

import argparse
import re
import shlex
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

RESULTS = Path(__file__).parents[1] / "docs" / "results"


def benchmark_parser(description: str | None) -> argparse.ArgumentParser:
    """A benchmark's argument parser, which has the flag that `show_table` obeys."""
    parser = argparse.ArgumentParser(description=description, allow_abbrev=False)
    parser.add_argument("--publish", action="store_true", help="write the tables in docs/results")
    return parser


def show_table(name: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a table. With `--publish`, also write it and this command at its markers."""
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in (header, *rows)]
    lines.insert(1, "|---" * len(header) + "|")
    table = "\n".join(lines)
    print(f"\n{table}\n", flush=True)
    if "--publish" in sys.argv:
        _replace_table(name, f"{table}\n\nWritten by `{_command()}`.")


class Finding(NamedTuple):
    """What a check measured. One with no target only reports."""

    check: str
    result: str
    target: str = ""
    is_met: bool = True


def show_findings(name: str, findings: Iterable[Finding]) -> int:
    """Show checks as a table, and give the exit status, which is 1 if any target is missed."""
    listed = list(findings)
    rows = [(f.check, f.result, f.target + ("" if f.is_met else " (**missed**)")) for f in listed]
    show_table(name, ("check", "result", "target"), rows)
    return int(not all(finding.is_met for finding in listed))


def _command() -> str:
    """This run's command. Paths outside the checkout are cut to their last part."""
    script, *words = (word for word in sys.argv if word != "--publish")
    words = [re.sub(r"(^|=)(/|\.\./)(.*/)?", r"\1", word) for word in words]
    return shlex.join(["python", "-m", f"benchmarks.{Path(script).stem}", *words])


def _replace_table(name: str, text: str) -> None:
    start, end = f"<!-- table: {name} -->", "<!-- end of table -->"
    pages = [page for page in RESULTS.glob("*.md") if start in page.read_text()]
    if len(pages) != 1:
        raise SystemExit(f"{len(pages)} pages of {RESULTS} hold {start}, and one must")
    before, _, rest = pages[0].read_text().partition(start)
    old, found, after = rest.partition(end)
    if not found or "<!-- table:" in old:
        raise SystemExit(f"{pages[0]} lacks {end} after {start}")
    pages[0].write_text(f"{before}{start}\n\n{text}\n\n{end}{after}")
