"""Workers on this machine's cores, or on an existing Dask cluster."""

import contextlib
import functools
import logging
import pickle
import secrets
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from importlib import metadata
from typing import Any

from pino_core.support.errors import InputError
from pino_core.support.parallel import LocalWorkers, Outcome, Shared, Task, Workers

CONNECT_TIMEOUT_S = 10.0

_DISTRIBUTION = "pino-antenna"
_log = logging.getLogger(__name__)


@contextlib.contextmanager
def open_workers(scheduler: str | None) -> Iterator[Workers]:
    """The workers of the Dask scheduler at this address, or the local cores for None.

    Dask exchanges pickles, so the cluster and the caller must trust each other.
    """
    if scheduler is None:
        yield LocalWorkers()
        return
    with _connect(scheduler) as client:
        _check_workers(client, scheduler)
        yield _DaskWorkers(client, scheduler)


def _connect(scheduler: str) -> Any:
    from distributed import Client
    from distributed.comm import get_address_host_port, parse_address

    try:
        scheme, _ = parse_address(scheduler)
        is_sound = scheme in ("tcp", "tls")
        if is_sound:
            host, port = get_address_host_port(scheduler)
            is_sound = bool(host) and 0 < port < 2**16
    except ValueError:
        is_sound = False
    if not is_sound:
        raise InputError(
            f"{scheduler!r} is not a scheduler's address; give the one that `dask scheduler` "
            "prints, as in tcp://HOST:8786"
        )
    try:
        return Client(scheduler, timeout=CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, TypeError) as error:  # TypeError: tls:// with no certificates configured
        raise InputError(
            f"cannot reach a Dask scheduler at {scheduler} ({error}); check the address, start "
            "one with `dask scheduler`, or leave out --scheduler to use this machine's cores"
        ) from error


def _check_workers(client: Any, scheduler: str) -> None:
    own = metadata.version(_DISTRIBUTION)
    versions = client.run(metadata.version, _DISTRIBUTION, on_error="return")
    for worker, version in versions.items():
        if version != own and not isinstance(version, OSError):  # OSError: it has just died
            found = f"version {version}" if isinstance(version, str) else "none"
            raise InputError(
                f"the Dask worker {worker} needs {_DISTRIBUTION} {own} but has {found}; "
                "install the same release on the scheduler and on every worker"
            )
    if not versions:
        _log.warning("waiting for a worker; start one with `dask worker %s`", scheduler)


class _DaskWorkers:
    """Arguments travel as opaque bytes, since Dask would look for tasks inside containers."""

    def __init__(self, client: Any, address: str) -> None:
        self._client, self._address = client, address

    @property
    def num_threads(self) -> int:
        """1 while there is no worker, and once the scheduler is lost, which `map` reports."""
        try:
            return max(int(sum(self._client.nthreads().values())), 1)
        except Exception as error:
            if self._client.status == "running" and not isinstance(error, OSError):
                raise
            return 1

    def map(
        self, function: Callable[[Shared, Task], Outcome], shared: Shared, tasks: Sequence[Task]
    ) -> Iterator[Outcome]:
        from distributed import KilledWorker

        if not tasks:
            return
        name = f"pino-{secrets.token_hex(8)}"
        try:
            # A task's result, unlike scattered data, is made again if its holders die.
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                job = self._client.submit(bytes, pickle.dumps((function, shared)), key=name)
            pending = self._client.map(
                _run,
                [job] * len(tasks),
                [pickle.dumps(task) for task in tasks],
                key=[f"{name}-{number}" for number in range(len(tasks))],
            )
            pending.reverse()
            while pending:  # dropping a future frees its result, or cancels its task
                yield pending.pop().result()
        except KilledWorker as error:
            raise InputError(
                f"workers of {self._address} died repeatedly on one task, perhaps for lack of "
                "memory; see their logs, then run the same command again to resume"
            ) from error
        except Exception as error:
            if self._client.status == "running" and not isinstance(error, CancelledError):
                raise
            raise InputError(
                f"lost the Dask scheduler at {self._address}; once it is back, run the same "
                "command again to resume"
            ) from error


def _run(job: bytes, task: bytes) -> Any:
    function, shared = _open(job)
    return function(shared, pickle.loads(task))


@functools.lru_cache(maxsize=1)
def _open(job: bytes) -> Any:
    return pickle.loads(job)
