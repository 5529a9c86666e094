"""What an import gives."""

from dataclasses import dataclass

from pino_core.antenna.checks import Check
from pino_core.antenna.multiport import Antenna
from pino_core.support.errors import InputError


@dataclass(frozen=True, eq=False)
class Imported:
    """An antenna, its checks, and the source's number (from 1) for each port, the feed first."""

    antenna: Antenna
    checks: list[Check]
    source_ports: list[int]


def feed_first(feed_port: int, num_ports: int) -> list[int]:
    """The source's port numbers in the antenna's order."""
    if feed_port not in range(1, num_ports + 1):
        raise InputError(f"the feed port is {feed_port}, but the ports are 1 to {num_ports}")
    return [int(feed_port), *(port for port in range(1, num_ports + 1) if port != feed_port)]
