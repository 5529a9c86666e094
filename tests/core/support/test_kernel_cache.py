"""No state of the disk stops a start, or makes stale machine code run."""

import os
import subprocess
import sys

import pytest

FILES = {
    "constants": """
from typing import NamedTuple
STEP = 1
class Pair(NamedTuple):
    first: int
    second: int
""",
    "inner": """
from pino_core.support.jit import kernel
from pino_trial.constants import STEP
@kernel
def rise(pair):
    return pair.first + STEP
""",
    "outer": """
from pino_core.support.jit import kernel
from pino_trial import inner
@kernel
def twice(pair):
    return 2 * inner.rise(pair)
""",
}

# Each line of input is one start, in a fork, which spares it the second that imports take. A number
# n kills that start at its nth step on the disk, and `full` or `read-only` fails its writes.
STARTS = """
import errno, os, signal, sys
import numba, pino_core.support.jit
numba.njit(lambda: 0)()
for line in sys.stdin:
    if os.fork():
        print("ended", os.waitstatus_to_exitcode(os.wait()[1]), flush=True)
        continue
    fault, steps = line.strip(), [0]
    def watch(event, arguments):
        if event in ("open", "os.rename", "os.mkdir", "os.remove") and "cache" in str(arguments[0]):
            steps[0] += 1
            if fault == str(steps[0]):
                os.kill(os.getpid(), signal.SIGKILL)
            writes = event != "open" or arguments[2] & (os.O_WRONLY | os.O_RDWR)
            if fault == "read-only" and writes:
                raise OSError(errno.EROFS, "read-only")
    sys.addaudithook(watch)
    if fault == "full":
        import resource
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))
    from pino_trial.constants import Pair
    from pino_trial.outer import twice
    print(twice(Pair(10, 100)), len(twice.stats.cache_hits), end=" ", flush=True)
    os._exit(0)
"""


@pytest.fixture
def start(tmp_path):
    """Starts the trial program, and returns its answer and whether that came from the cache."""
    (tmp_path / "pino_trial").mkdir()
    for name, source in FILES.items():
        (tmp_path / "pino_trial" / f"{name}.py").write_text(source)
    folders = {"NUMBA_CACHE_DIR": "cache/first", "XDG_CACHE_HOME": "cache/user"}
    environment = {**os.environ, **{name: str(tmp_path / path) for name, path in folders.items()}}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    command = [sys.executable, "-B", "-W", "ignore", "-c", STARTS]
    with subprocess.Popen(command, cwd=tmp_path, env=environment, **pipes) as starts:

        def once(fault=""):
            print(fault, file=starts.stdin, flush=True)
            *printed, _, status = starts.stdout.readline().split()
            return (int(printed[0]), printed[1] == "1") if status == "0" else f"exit {status}"

        yield once


def change(folder, name, old, new):
    path = folder / "pino_trial" / f"{name}.py"
    path.write_text(path.read_text().replace(old, new))


def cached(folder):
    return [path for path in (folder / "cache").rglob("*") if path.is_file()]


def test_a_change_to_anything_that_was_compiled_in_is_compiled_again(start, tmp_path):
    assert [start(), start()] == [(22, False), (22, True)]
    change(tmp_path, "constants", "STEP = 1", "STEP = 5")
    assert start() == (30, False)
    change(tmp_path, "inner", "+ STEP", "- STEP")
    assert start() == (10, False)
    change(tmp_path, "constants", "first: int\n    second: int", "second: int\n    first: int")
    assert start() == (190, False)
    change(tmp_path, "constants", "STEP = 5", "STEP = 5\nUNUSED = 0")
    assert start() == (190, True)


def test_code_that_holds_an_address_is_never_cached(start, tmp_path):
    """Numba leaves a large constant array where it is."""
    change(tmp_path, "constants", "STEP = 1", "import numpy\nSTEP = numpy.full(200_000, 3)")
    change(tmp_path, "inner", "+ STEP", "+ STEP[pair.second]")
    assert [start(), start()] == [(26, False)] * 2
    assert not cached(tmp_path)


def test_a_damaged_file_is_a_miss_and_is_replaced(start, tmp_path):
    start()
    for damage in (
        lambda data: b"",
        lambda data: data[: len(data) // 2],
        lambda data: bytes(len(data)),
        lambda data: data[:-900] + bytes([data[-900] ^ 1]) + data[-899:],
    ):
        for path in cached(tmp_path):
            path.write_bytes(damage(path.read_bytes()))
        assert [start(), start()] == [(22, False), (22, True)]


def test_old_code_under_a_new_name_does_not_run(start, tmp_path):
    start()
    old = {path: path.read_bytes() for path in cached(tmp_path)}
    change(tmp_path, "constants", "STEP = 1", "STEP = 5")
    start()
    for path in set(cached(tmp_path)) - set(old):
        stem = path.name.split("-")[0]
        path.write_bytes(next(data for other, data in old.items() if other.name.startswith(stem)))
    assert start() == (30, False)


def test_a_full_disk_stops_no_start_and_leaves_no_stale_code(start, tmp_path):
    start()
    files = cached(tmp_path)
    change(tmp_path, "constants", "STEP = 1", "STEP = 5")
    assert [start("full"), start("full")] == [(30, False)] * 2
    assert cached(tmp_path) == files
    assert [start(), start()] == [(30, False), (30, True)]


def test_a_read_only_cache_is_read(start):
    assert [start("read-only"), start(), start("read-only")] == [
        (22, False),
        (22, False),
        (22, True),
    ]


def test_a_start_killed_at_any_step_on_the_disk_does_not_spoil_the_next(start, tmp_path):
    for step in range(1, 100):
        change(tmp_path, "constants", f"STEP = {step}", f"STEP = {step + 1}")
        if start(str(step)) != "exit -9":
            break
        assert start()[0] == 2 * (10 + step + 1)
    assert 10 < step < 99
