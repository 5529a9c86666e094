"""What a benchmark measures: an engine in this process, or a server."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import psutil

from pino_core.physics.objective import Objective
from pino_edge.bench import machine
from pino_edge.bench.lanes import EngineLane, Lane, StreamLane, UnaryLane
from pino_edge.bench.workload import Load, has_best_known
from pino_edge.client.client import Client
from pino_edge.engine.engine import Engine


@dataclass(frozen=True, kw_only=True)
class Subject:
    """What a benchmark needs to know of its subject.

    Attributes:
        setup: its description for the report. The device is always this machine.
        has_best_known: whether the reference channels' best known gains hold for it.
        warm_caches: undoes what the benchmark's own setting up did to an engine in this process.
    """

    setup: dict[str, str]
    num_angles: int
    objective: Objective
    has_best_known: bool
    open_lane: Callable[[Load, str], Lane]
    resident_bytes: Callable[[], int]
    warm_caches: Callable[[], None] = lambda: None


def engine_subject(engine: Engine) -> Subject:
    network, settings = engine.model.network, engine.settings
    target = f"in process, --threads {settings.threads}"
    antenna_id = network.antenna.fingerprint()
    return Subject(
        setup=_setup(target, network.num_switches, network.objective, engine.backend_name),
        num_angles=network.num_angles,
        objective=network.objective,
        has_best_known=has_best_known(antenna_id, network.objective, settings.pins),
        open_lane=functools.partial(EngineLane, engine),
        resident_bytes=lambda: psutil.Process().memory_info().rss,
        warm_caches=engine.warm_caches,
    )


def server_subject(client: Client, address: str, *, use_stream: bool) -> Subject:
    info = client.get_antenna()
    target = f"{'Track' if use_stream else 'Optimize'} at {address}"
    return Subject(
        setup=_setup(target, info.num_switches, info.objective, info.backend),
        num_angles=info.num_angles,
        objective=info.objective,
        has_best_known=has_best_known(info.antenna_id, info.objective, info.pins),
        open_lane=functools.partial(StreamLane if use_stream else UnaryLane, client),
        resident_bytes=lambda: client.get_antenna().resident_bytes,
    )


def _setup(target: str, num_switches: int, objective: Objective, backend: str) -> dict[str, str]:
    return {
        "device": machine.describe_device(),
        "power_mode": machine.power_mode(),
        "target": target,
        "antenna": f"{num_switches} switches",
        "objective": objective.name,
        "backend": backend,
    }
