"""Send a load's updates, in a closed or an open loop."""

import contextlib
import functools
import secrets
import time
from collections.abc import Callable

import grpc

from pino_edge.bench.lanes import Lane, Outcome
from pino_edge.bench.record import Record, Summary
from pino_edge.bench.workload import Channels, Load
from pino_edge.client.client import ServiceError


def drive(load: Load, channels: Channels, open_lane: Callable[[Load, str], Lane]) -> Summary:
    """Run `load` on the lanes that `open_lane(load, link_id)` gives.

    In an open loop the lanes take turns at even intervals, and latency counts from when an update
    was due. So a stall is charged to every update that it delays, even a stall of the sender.
    """
    record = Record(load, channels)
    prefix = f"bench-{secrets.token_hex(4)}"  # starts cold, and leaves real links alone

    def finish(index: int, due_ns: int, outcome: Outcome) -> None:
        record.add(index, outcome, time.perf_counter_ns() - due_ns)

    with contextlib.ExitStack() as stack:
        link_ids = [f"{prefix}-{n}" for n in range(load.num_links)] or [""]
        lanes = [stack.enter_context(contextlib.closing(open_lane(load, i))) for i in link_ids]
        started_ns = time.perf_counter_ns()
        for index, row in enumerate(channels.order):
            lane, channel = lanes[index % len(lanes)], channels.vectors[row]
            if load.rate_hz is None:
                due_ns = time.perf_counter_ns()
                outcome = lane.call(channel)
                finish(index, due_ns, outcome)
                if outcome in ("UNAVAILABLE", "DEADLINE_EXCEEDED"):  # each would wait its turn
                    raise ServiceError(
                        grpc.StatusCode[str(outcome)], "the server stopped answering"
                    )
            else:
                due_ns = started_ns + round(index * 1e9 / (load.rate_hz * len(lanes)))
                time.sleep(max(0, due_ns - time.perf_counter_ns()) / 1e9)
                lane.send(channel, due_ns, functools.partial(finish, index, due_ns))
    return record.summarize((time.perf_counter_ns() - started_ns) / 1e9)
