"""Kernels are cached, but never past a change to anything that was compiled into them."""

import os
import subprocess
import sys

FILES = {
    "constants": "STEP = 1\n",
    "inner": """
from pino_core.support.jit import kernel
from pino_trial.constants import STEP
@kernel
def rise(x):
    return x + STEP
""",
    "outer": """
from pino_core.support.jit import kernel
from pino_trial import (
    inner,
)
@kernel
def twice(x):
    return 2 * inner.rise(x)
""",
}
SCRIPT = "from pino_trial.outer import twice; print(twice(10), len(twice.stats.cache_hits))"


def test_a_change_in_another_file_is_compiled_again(tmp_path):
    package = tmp_path / "pino_trial"
    package.mkdir()
    for name, source in FILES.items():
        (package / f"{name}.py").write_text(source)
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path / "cache")}

    def answer_and_cache_hits():
        command = [sys.executable, "-B", "-c", SCRIPT]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).split()

    answer_and_cache_hits()
    assert answer_and_cache_hits() == ["22", "1"]
    (package / "constants.py").write_text("STEP = 5\n")
    assert answer_and_cache_hits()[0] == "30"
    (package / "inner.py").write_text(FILES["inner"].replace("x + STEP", "x - STEP"))
    assert answer_and_cache_hits()[0] == "10"
