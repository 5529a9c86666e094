"""`pino serve` as a real process: its flags and its signals."""

import signal
import socket

import pytest

from pino_cli.main import main
from pino_cli.spawn import spawn_server
from pino_core.io.bundle import ANTENNA as ANTENNA_FILE
from pino_core.io.bundle import add_to_bundle, create_bundle
from pino_core.physics.coder import Pins
from pino_core.physics.objective import Objective
from pino_edge.client.client import Client, ServiceError
from tests import oracle
from tests.edge.serving import ANTENNA, RawStream, channel, request, wait_until


def test_sighup_reloads_and_sigterm_drains(tmp_path):
    folder, log_file = tmp_path / "bundle", tmp_path / "log"
    create_bundle(folder, ANTENNA, Objective("realized"))
    flags = ["--bundle", str(folder), "--pin-open", "3", "--max-links", "1", "--backend", "numba"]

    def serve_until(text):
        def has_logged():
            result = link.optimize(channel())
            expected = oracle.gain(ANTENNA, channel(), result.coder, "realized")
            assert (result.gain, result.coder[2]) == (pytest.approx(expected), 1)
            return text in log_file.read_text()

        wait_until(has_logged)

    with (
        log_file.open("w") as log,
        spawn_server(*flags, log=log) as server,
        Client(server.address, timeout_s=60) as client,
        client.track("a", budget_ms=1) as link,
    ):
        first = client.get_antenna()
        assert (first.pins, first.backend) == (Pins(open=(3,)), "numba")
        link.optimize(channel())
        with pytest.raises(ServiceError, match="RESOURCE_EXHAUSTED"):
            client.optimize(channel(), link_id="b")

        add_to_bundle(folder, "notes.txt", b"retrained")
        server.process.send_signal(signal.SIGHUP)
        serve_until("reloaded")
        second = client.get_antenna()
        assert second.bundle_id != first.bundle_id

        (folder / ANTENNA_FILE).write_bytes(b"damaged")
        server.process.send_signal(signal.SIGHUP)
        serve_until("reload failed")
        assert client.get_antenna().bundle_id == second.bundle_id

        # The first reply shows that the server has the stream, and the second update behind it.
        stream = RawStream(client).send(
            request(1, link_id="a", budget_ms=300), request(2, budget_ms=800)
        )
        assert next(stream.call).sequence == 1
        server.process.terminate()
        assert next(stream.call).sequence == 2
        assert server.process.wait() == 0
    assert "Traceback" not in log_file.read_text()


@pytest.fixture
def _restore_signals():
    handlers = {number: signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGHUP)}
    yield
    for number, handler in handlers.items():
        signal.signal(number, handler)


@pytest.mark.usefixtures("_restore_signals")
@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--listen", "50051"], "HOST:PORT"),
        (["--listen", "127.0.0.1:{port}"], "in use"),
        (["--tls-cert", "a.pem"], "together"),
        (["--bundle", "no-such-folder"], "no bundle"),
        (["--pin-short", "40"], "switch 40"),
        (["--link-ttl-s", "nan"], "link_ttl_s"),
        (["--max-streams", "100000"], "max_streams"),
    ],
)
def test_bad_flags_exit_2(capsys, flags, cause):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        words = [flag.format(port=taken.getsockname()[1]) for flag in flags]
        assert main(["serve", "--listen", "127.0.0.1:0", *words]) == 2
    out, err = capsys.readouterr()
    assert not out
    assert cause in err
