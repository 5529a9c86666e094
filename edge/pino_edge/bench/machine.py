"""The machine that a benchmark runs on, and what sets its speed."""

import platform
import re
import subprocess
from pathlib import Path

from pino_core.support.parallel import num_cores


def describe_device(root: Path = Path("/")) -> str:
    """The board's name on a Jetson and the processor's elsewhere, with the usable cores."""
    processor = re.search(r"^model name\s*:\s*(.+)", _read(root / "proc/cpuinfo"), re.MULTILINE)
    board = _read(root / "proc/device-tree/model")
    name = board or (processor[1] if processor else platform.machine())
    return f"{name}, {num_cores()} cores"


def power_mode(root: Path = Path("/")) -> str:
    """A Jetson's mode by its name, since numbers differ between boards; else the CPU governor."""
    try:
        query = subprocess.run(["nvpmodel", "-q"], capture_output=True, text=True, timeout=5)
        mode = re.search(r"Power Mode:\s*(\S+)", query.stdout)
    except (OSError, subprocess.TimeoutExpired):
        mode = None
    if mode is not None:
        return mode[1]
    governor = _read(root / "sys/devices/system/cpu/cpu0/cpufreq/scaling_governor")
    return f"CPU governor {governor}" if governor else "unknown"


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="replace").strip("\0\n ")
    except OSError:
        return ""
