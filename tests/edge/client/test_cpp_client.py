"""The C++ client against a real server. `make cpp` builds it."""

import os
import subprocess
from pathlib import Path

import pytest

from tests import oracle
from tests.edge.serving import ANTENNA, channel, serving

EXAMPLE = os.environ.get("PINO_CPP_EXAMPLE", Path(__file__).parents[3] / "build/cpp/pino_example")

pytestmark = pytest.mark.skipif(
    "PINO_CPP_EXAMPLE" not in os.environ and not Path(EXAMPLE).exists(),
    reason="the C++ client is not built; run `make cpp`",
)


def test_it_follows_a_channel_through_bad_input_a_stall_and_a_restart():
    def exchange(g):
        example.stdin.write(g.astype("<c8").tobytes())
        example.stdin.flush()
        return example.stdout.readline().decode().split(maxsplit=2)[1:]

    def check(seed):
        coder, gain = exchange(channel(seed))
        expected = oracle.gain(ANTENNA, channel(seed), [int(bit) for bit in coder])
        assert float(gain) == pytest.approx(expected, rel=1e-9)

    with (
        serving() as (server, _),
        subprocess.Popen(
            [EXAMPLE, server.address, "/dev/stdin"], stdin=subprocess.PIPE, stdout=subprocess.PIPE
        ) as example,
    ):
        for seed in range(5):
            check(seed)
        assert exchange(0 * channel())[1].startswith("3 the channel is all zero")
        check(5)

        server.engine.held_link = "example"
        assert exchange(channel()) == ["error", "4 no reply in time\n"]
        server.engine.gate.set()
        check(6)

        server.close()
        with serving(listen=server.address):
            assert any(exchange(channel())[0] != "error" for _ in range(100_000))
            check(7)
    assert example.returncode == 1
