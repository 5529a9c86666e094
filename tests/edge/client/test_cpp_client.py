"""The C++ client against a real server. `make cpp` builds it."""

import os
import subprocess
from pathlib import Path

import numpy as np
import pytest

from pino_core.support.clock import VirtualClock
from tests import oracle
from tests.edge.serving import ANTENNA, WIDE, GatedEngine, channel, serving, true_rate

EXAMPLE = os.environ.get("PINO_CPP_EXAMPLE", Path(__file__).parents[3] / "build/cpp/pino_example")

pytestmark = pytest.mark.skipif(
    "PINO_CPP_EXAMPLE" not in os.environ and not Path(EXAMPLE).exists(),
    reason="the C++ client is not built; run `make cpp`",
)


@pytest.mark.parametrize("listen", ["127.0.0.1:0", "unix:{folder}/a%20?b"])
def test_it_follows_a_channel_through_bad_input_a_stall_and_a_restart(tmp_path, listen):
    def exchange(g):
        example.stdin.write(g.astype("<c8").tobytes())
        example.stdin.flush()
        return example.stdout.readline().decode().split(maxsplit=2)[1:]

    def check(seed):
        coder, gain = exchange(channel(seed))
        expected = oracle.gain(ANTENNA, channel(seed), [int(bit) for bit in coder])
        assert float(gain) == pytest.approx(expected, rel=1e-9)

    with (
        serving(listen=listen.format(folder=tmp_path)) as (server, _),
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


def test_it_sends_scenes_and_pilots_and_applies_their_coders(tmp_path):
    values = np.concatenate([channel(n) for n in range(15)])
    values.astype("<c8").tofile(tmp_path / "values")
    clock = VirtualClock()
    with serving(GatedEngine(WIDE, clock=clock), clock) as (server, _):
        command = [Path(EXAMPLE).with_name("pino_scene_example"), server.address]
        ended = subprocess.run([*command, tmp_path / "values"], capture_output=True, text=True)
        assert ended.returncode == 0, ended.stderr
        ofdm, mimo, new_phase, powers = [server.engine.next_update() for _ in range(8)][::2]

    assert ofdm.scene.subcarrier_hz.tolist() == WIDE.band_hz[[0, -1]].tolist()
    assert np.array_equal(ofdm.scene.desired, values[:16].reshape(2, 1, 8))
    assert np.array_equal(ofdm.scene.interference, values[16:48].reshape(2, 2, 8))
    assert np.array_equal(mimo.scene.desired, values[48:96].reshape(2, 1, 3, 8))
    assert new_phase.pilots.new_phase
    assert np.array_equal(new_phase.pilots.measurements, values[96:104])
    assert not powers.pilots.new_phase
    assert powers.pilots.powers == pytest.approx(abs(values[104:]) ** 2, rel=1e-6)

    lines = [line.split()[1:] for line in ended.stdout.splitlines()]
    replies = [dict(word.split("=") for word in words) for words in lines]
    for first, second, update in zip(replies[:4:2], replies[1:4:2], (ofdm, mimo), strict=True):
        coders = [[int(bit) for bit in text] for text in first["coders"].split(",")]
        assert float(first["rate"]) == pytest.approx(true_rate(update.scene, coders), rel=1e-9)
        assert (second["stage"], second["coders"]) == ("STAGE_APPLIED", first["coders"])
    assert ["rate" in reply for reply in replies] == [True] * 4 + [False] * 4
