import re
import subprocess
import sys
from pathlib import Path

EXAMPLE = Path(__file__).parents[2] / "examples" / "closed_loop.py"


def test_pilots_beat_a_fixed_antenna_through_the_real_service(tmp_path):
    plot = tmp_path / "snr.png"
    command = [sys.executable, EXAMPLE, "--updates", "150", "--plot", plot]
    printed = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    known_db, pilots_db, fixed_db = map(float, re.findall(r"mean SNR (\S+) dB", printed))
    assert pilots_db > known_db - 1.5
    assert pilots_db > fixed_db + 3
    assert plot.read_bytes().startswith(b"\x89PNG")
