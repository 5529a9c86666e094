"""Streams: superseding, waiting, and clients that leave."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from pino_core.support.errors import InputError
from pino_edge.client.client import Client, ServiceError
from pino_edge.server import inbox
from tests import oracle
from tests.clocks import VirtualClock
from tests.edge.serving import (
    ANTENNA,
    PATIENCE_S,
    GatedEngine,
    RawStream,
    channel,
    health,
    refused,
    request,
    serving,
    wait_until,
)


@pytest.fixture
def arrivals(monkeypatch):
    """The sequence numbers that the server has finished reading."""
    seen, put = [], inbox.Inbox.put

    def spy(self, arrival):
        try:
            put(self, arrival)
        finally:
            seen.append(arrival.request.sequence)

    monkeypatch.setattr(inbox.Inbox, "put", spy)
    return seen


def readers():
    return [thread for thread in threading.enumerate() if thread.name == "pino-reader"]


def test_a_newer_update_supersedes_only_its_own_links_waiting_one(arrivals):
    with serving() as (server, client):
        stream = RawStream(client).send(request(1, link_id="held"))
        server.engine.next_update()
        stream.send(*(request(n, link_id=name) for n, name in enumerate("abaa", start=2)))
        stream.half_close()
        wait_until(lambda: 5 in arrivals)
        server.engine.gate.set()
        replies = list(stream.call)
    assert [(reply.sequence, reply.num_superseded) for reply in replies] == [(1, 0), (5, 2), (3, 0)]
    coder = [replies[1].coder[q // 8] >> q % 8 & 1 for q in range(10)]
    assert replies[1].gain == pytest.approx(oracle.gain(ANTENNA, channel(5), coder))


@pytest.mark.parametrize("count", [50, 3 * inbox.MAX_WAITING_UNLINKED])
def test_updates_with_no_link_are_all_answered_in_order(arrivals, count):
    with serving() as (server, client):
        stream = RawStream(client).send(request(0, link_id="held"))
        server.engine.next_update()
        stream.send(*(request(n) for n in range(1, count + 1))).half_close()
        wait_until(lambda: min(count, inbox.MAX_WAITING_UNLINKED) in arrivals)
        assert client.get_antenna().num_switches  # meanwhile the reader could have read on
        assert max(arrivals) <= inbox.MAX_WAITING_UNLINKED
        server.engine.gate.set()
        replies = list(stream.call)
    assert [(reply.sequence, reply.num_superseded) for reply in replies] == [
        (n, 0) for n in range(count + 1)
    ]


def test_the_bytes_waiting_on_a_stream_are_bounded(arrivals, monkeypatch):
    monkeypatch.setattr(inbox, "MAX_WAITING_BYTES", 3 * request(1, link_id="1").ByteSize())
    with serving() as (server, client):
        stream = RawStream(client).send(request(0, link_id="held"))
        server.engine.next_update()
        stream.send(*(request(n, link_id=name) for n, name in enumerate("aaabcde", start=1)))
        stream.half_close()
        wait_until(lambda: 5 in arrivals)  # the superseded ones no longer count
        assert client.get_antenna().num_switches
        assert max(arrivals) == 5
        server.engine.gate.set()
        assert [reply.sequence for reply in stream.call] == [0, 3, 4, 5, 6, 7]


def test_a_stream_that_is_held_back_ends_when_its_client_goes(arrivals):
    with serving() as (server, client):
        stream = RawStream(client).send(request(0, link_id="held"))
        server.engine.next_update()
        stream.send(*(request(n) for n in range(1, 100)))
        wait_until(lambda: inbox.MAX_WAITING_UNLINKED in arrivals)
        stream.call.cancel()
        server.engine.gate.set()
        wait_until(lambda: server._servicer.num_streams == 0 and not readers())


def test_the_reader_answers_a_short_update_after_a_rest_and_a_burst_is_still_superseded(arrivals):
    def answering_thread(**fields):
        next(stream.send(request(**fields)).call)
        wait_until(lambda: call.stream._inbox.is_idle and not call.stream._reader_answers.locked())
        return server.engine.thread_name

    clock = VirtualClock()
    with serving(clock=clock) as (server, client):
        stream = RawStream(client)
        wait_until(lambda: server._servicer.num_streams)
        (call,) = server._servicer._streams
        for budget_ms, rest_ms, is_reader in [(0.1, 50, 0), (0.1, 50, 1), (0.1, 0, 0), (1, 50, 0)]:
            clock.advance(rest_ms * 10**6)
            assert (answering_thread(budget_ms=budget_ms) == "pino-reader") == is_reader

        clock.advance(50 * 10**6)
        stream.send(*(request(n, link_id="held", budget_ms=0.1) for n in range(1, 6)))
        wait_until(lambda: server.engine.entered.qsize() == 5)
        assert server.engine.thread_name == "pino-reader"
        first, server.engine.gate = server.engine.gate, threading.Event()
        first.set()
        wait_until(lambda: 5 in arrivals)
        server.engine.gate.set()
        stream.half_close()
        sequences = [reply.sequence for reply in stream.call]
    assert (sequences[0], sequences[-1]) == (1, 5)
    assert len(sequences) <= 3


def test_closing_waits_for_an_answer_from_the_reader(monkeypatch):
    monkeypatch.setattr("pino_edge.server.server._DRAIN_S", PATIENCE_S)
    clock = VirtualClock()
    with serving(clock=clock) as (server, client), ThreadPoolExecutor(1) as pool:
        stream = RawStream(client).send(request())
        next(stream.call)
        (call,) = server._servicer._streams
        wait_until(lambda: call.stream._inbox.is_idle)
        clock.advance(10**9)
        stream.send(request(1, link_id="held", budget_ms=0.1))
        wait_until(lambda: server.engine.entered.qsize() == 2)
        assert server.engine.thread_name == "pino-reader"
        closing = pool.submit(server.close)
        wait_until(lambda: server._servicer._is_stopping)
        server.engine.gate.set()
        assert next(stream.call).sequence == 1
        with refused("UNAVAILABLE", "stopping"):
            next(stream.call)
        closing.result()


def test_waiting_counts_against_the_budget(arrivals):
    clock = VirtualClock()
    with serving(clock=clock) as (server, client):
        second = request(2, budget_ms=10, method="search")  # `auto` would try all, and end early
        stream = RawStream(client).send(request(1, link_id="held"), second)
        wait_until(lambda: 2 in arrivals)
        clock.advance(6_000_000)
        server.engine.gate.set()
        late, waited = next(stream.call), next(stream.call)
    assert late.elapsed_us >= 6_000  # past its budget, and answered all the same
    assert 6_000 <= waited.stage_us["queue"] < 7_000
    assert 9_000 < waited.elapsed_us <= 11_000


def test_the_links_waiting_on_a_stream_are_bounded(arrivals):
    last = inbox.MAX_WAITING_LINKS + 1
    with serving() as (server, client):
        stream = RawStream(client).send(request(0, link_id="held"))
        server.engine.next_update()
        stream.send(*(request(n, link_id=str(n)) for n in range(1, last + 1)))
        wait_until(lambda: last in arrivals)
        server.engine.gate.set()
        assert [next(stream.call).sequence for _ in range(last)] == list(range(last))
        with refused("RESOURCE_EXHAUSTED", "links already wait"):
            next(stream.call)


def test_idle_streams_are_limited_and_starve_nobody():
    with serving(max_streams=20, max_requests=1) as (server, client):
        streams = [RawStream(client).send(request()) for _ in range(20)]
        assert all(next(stream.call).gain > 0 for stream in streams)
        with refused("RESOURCE_EXHAUSTED", "20 streams"):
            next(RawStream(client).call)
        assert client.optimize(channel(), budget_ms=1).gain > 0
        assert health(server.address) == "SERVING"


def test_clients_that_vanish_leave_no_stream_or_thread_behind():
    with serving() as (server, client):
        calls = set()
        for link_id in ("idle", "held") * 3:
            with Client(server.address) as doomed:
                RawStream(doomed).send(request(link_id=link_id))
                server.engine.next_update()
                assert readers()
                calls |= server._servicer._streams
        server.engine.gate.set()
        wait_until(lambda: server._servicer.num_streams == 0 and not readers())
        assert [call.engine for call in calls] == [None] * 6
        assert client.optimize(channel(), link_id="held", budget_ms=1).warm_started


def test_two_callers_on_one_link_each_get_their_own_answer():
    def call(offset):
        with client.track("shared", budget_ms=2) as link:
            return [(n, link.optimize(channel(n))) for n in range(offset, offset + 40)]

    with serving(GatedEngine(use_pino=True, backend="numba")) as (server, client):
        with ThreadPoolExecutor(2) as pool:
            first, second = pool.map(call, (0, 100))
        assert server.engine.num_links == 1
    for n, result in first + second:
        assert result.gain == pytest.approx(oracle.gain(ANTENNA, channel(n), result.coder))
    assert all(result.warm_started for _, result in first[1:] + second[1:])


def test_the_clients_stream_carries_on_after_bad_input():
    with serving() as (_, client), client.track("a", budget_ms=1) as link:
        assert not link.optimize(channel()).warm_started
        with pytest.raises(InputError, match="all zero"):
            link.optimize(0 * channel())
        assert link.optimize(channel()).warm_started


def test_the_clients_stream_times_out_and_drops_the_late_reply():
    with serving() as (server, client), client.track("held", budget_ms=1) as link:
        client.timeout_s = 0.2
        with pytest.raises(ServiceError, match="DEADLINE_EXCEEDED"):
            link.optimize(channel(1))
        client.timeout_s = 60
        server.engine.gate.set()
        result = link.optimize(channel(2))
    assert result.gain == pytest.approx(oracle.gain(ANTENNA, channel(2), result.coder))


def test_the_client_carries_on_after_a_restart():
    with serving() as (server, client), client.track("a", budget_ms=1) as link:
        link.optimize(channel())
        server.close()
        with Client(server.address, timeout_s=0.2) as impatient, pytest.raises(ServiceError):
            impatient.get_antenna()
        with ThreadPoolExecutor(2) as pool:
            calls = [pool.submit(send, channel()) for send in (link.optimize, client.optimize)]
            with serving(listen=server.address):
                assert [call.result().warm_started for call in calls] == [False, False]
                assert link.optimize(channel()).warm_started
