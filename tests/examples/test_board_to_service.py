import re
import subprocess
import sys
from pathlib import Path

EXAMPLE = Path(__file__).parents[2] / "examples" / "board_to_service.py"


def test_calibrating_a_hidden_board_pays_through_the_real_service(tmp_path):
    plot = tmp_path / "rate.png"
    flags = ["--updates", "12", "--budget-ms", "40", "--codebook-channels", "20"]
    command = [sys.executable, EXAMPLE, *flags, "--plot", plot]
    printed = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    known, calibrated, uncalibrated, fixed = map(float, re.findall(r"mean rate (\S+)", printed))
    assert calibrated > 0.75 * known
    assert calibrated > max(uncalibrated + 0.3, fixed + 1.5)
    assert plot.read_bytes().startswith(b"\x89PNG")
