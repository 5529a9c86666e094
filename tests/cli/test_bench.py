"""`pino bench`. Nothing here depends on how fast the machine is."""

import json

import pytest

from pino_cli.main import main
from pino_core.antenna.multiport import save_antenna
from tests.edge.serving import ANTENNA, GatedEngine, serving


@pytest.fixture(autouse=True)
def _leave_the_interpreter_alone(monkeypatch):
    monkeypatch.setattr("pino_cli.commands.bench.shorten_pauses", lambda: None)


def bench(capsys, *flags, status=0):
    assert main(["bench", "--json", "--budget-ms", "1", "--updates", "12", *flags]) == status
    return json.loads(capsys.readouterr().out)


def test_the_reference_sweep_as_a_table_and_a_plot(capsys, tmp_path):
    plot = tmp_path / "sweep.png"
    assert main(["bench", "--updates", "5", "--plot", str(plot)]) == 0
    rows = {line[:32].strip(): line[32:].split() for line in capsys.readouterr().out.splitlines()}
    assert rows["budget (ms)"] == ["0.1", "1", "10"]
    assert all(0 < float(cell.removesuffix("%")) < 105 for cell in rows["share of best known"])
    assert {"engine p99.9 (ms)", "engine, first (ms)", "PINO iterations, mean"} <= rows.keys()
    assert plot.read_bytes().startswith(b"\x89PNG")


def test_another_antenna_has_no_share_and_a_missed_target_exits_1(capsys, caplog, tmp_path):
    save_antenna(ANTENNA, tmp_path / "a.npz")
    flags = ["--antenna", str(tmp_path / "a.npz"), "--links", "2", "--rate-hz", "500"]
    report = bench(capsys, *flags, "--doppler-hz", "50", "--min-gain", "1000", status=1)
    assert report["setup"]["channels"] == "moving (correlation 0.903713)"  # J0(0.2 pi)
    assert (report["runs"][0]["share"], report["runs"][0]["num_answered"]) == (None, 12)
    assert "against a target of 1000" in caplog.text


@pytest.mark.parametrize("pace", [[], ["--rate-hz", "100"]])
@pytest.mark.parametrize("rpc", [[], ["--stream"]])
def test_against_a_server_every_update_is_accounted_for(capsys, rpc, pace):
    with serving(GatedEngine(max_links=2)) as (server, _):
        report = bench(capsys, "--server", server.address, "--links", "3", *rpc, *pace)
        assert server.engine.num_links == 2
    (run,) = report["runs"]
    assert list(run["failed"]) in (["RESOURCE_EXHAUSTED"], [])  # first updates may race for room
    assert run["num_answered"] + run["num_superseded"] + sum(run["failed"].values()) == 12
    assert run["latency_ms"]["max"] > run["engine_ms"]["max"]
    assert "queue" in run["phase_ms"]
    assert report["resident_mb"] > 10
    if not pace:
        assert run["failed"] == {"RESOURCE_EXHAUSTED": 4}


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--budget-ms", "1,20000"], "budget"),
        (["--updates", "0"], "updates"),
        (["--links", "-1"], "links"),
        (["--rate-hz", "nan"], "rate"),
        (["--correlation", "2"], "correlation"),
        (["--doppler-hz", "5"], "--rate-hz"),
        (["--stream"], "--server"),
        (["--server", "127.0.0.1:0", "--threads", "2"], "--threads"),
        (["--plot", "a.txt"], ".png"),
        (["--min-share", "97"], "min_share"),
        (["--min-share", "0.9", "--pin-open", "1"], "reference channels"),
    ],
)
def test_bad_flags_exit_2(capsys, flags, cause):
    assert main(["bench", *flags]) == 2
    assert cause in capsys.readouterr().err
