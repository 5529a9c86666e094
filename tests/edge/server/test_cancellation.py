"""A call that ends early stops at once, whether it is searching or waiting for a core.

These calls are given ten minutes, so only cancellation can end them within a test's patience.
"""

import pytest

from pino_edge.client.client import Client
from pino_edge.server import servicer
from tests import oracle
from tests.edge.serving import GatedEngine, RawStream, channel, request, serving, wait_until

LARGE = oracle.random_antenna(3, num_switches=48)  # too many coders to try them all


def start(client, rpc, message):
    if rpc == "Optimize":
        return client.stub.Optimize.future(message)
    return RawStream(client).send(message, message).call


def num_calls(server):
    return server._servicer.num_requests + server._servicer.num_streams


@pytest.fixture(autouse=True)
def _one_core_and_budgets_that_outlast_the_test(monkeypatch):
    monkeypatch.setattr(servicer, "num_cores", lambda: 1)
    monkeypatch.setattr(servicer, "_LAST_RESORT_MS", -600_000)


@pytest.mark.parametrize("rpc", ["Optimize", "Track"])
def test_waiting_for_a_core_ends_with_the_call(rpc):
    with serving(max_requests=5, max_streams=4) as (server, client):
        holder = client.stub.Optimize.future(request(link_id="held"))
        server.engine.next_update()
        for _ in range(2):  # the second round needs the places of the first
            calls = [start(client, rpc, request(budget_ms=10_000)) for _ in range(4)]
            wait_until(lambda: server._servicer._cores.num_waiting == 4)
            for call in calls:
                call.cancel()
            wait_until(lambda: num_calls(server) == 1)
        assert server.engine.entered.empty()
        server.engine.gate.set()
        assert holder.result().gain > 0
        assert client.optimize(channel(), budget_ms=1).gain > 0


@pytest.mark.parametrize("how", ["cancel", "disconnect"])
@pytest.mark.parametrize("rpc", ["Optimize", "Track"])
@pytest.mark.parametrize("method", ["search", "pino"])
def test_work_ends_with_the_call_and_the_link_survives(method, rpc, how):
    engine = GatedEngine(LARGE, use_pino=method == "pino", backend="numba")
    with serving(engine) as (server, client), Client(server.address) as doomed:
        client.optimize(channel(), link_id="a", budget_ms=1)
        engine.next_update()
        engine.head_start_ns = 600 * 10**9
        call = start(doomed, rpc, request(link_id="a", method=method))
        engine.next_update()
        engine.head_start_ns = 0
        call.cancel() if how == "cancel" else doomed.close()
        wait_until(lambda: num_calls(server) == 0)
        assert engine.entered.empty()  # the update that waited on the stream is not begun
        result = client.optimize(channel(1), link_id="a", budget_ms=1)
    assert result.warm_started
    assert result.gain == pytest.approx(oracle.gain(LARGE, channel(1), result.coder))
