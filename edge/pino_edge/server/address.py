"""Addresses to listen on."""

import errno
import ipaddress
import re
import socket
from typing import NamedTuple

from pino_core.support.errors import InputError

_FORM = re.compile(r"(?:\[([0-9A-Fa-f:.]+)\]|([A-Za-z0-9][A-Za-z0-9.-]{0,252})):([0-9]{1,5})")


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def is_loopback(self) -> bool:
        """Whether only this machine can connect. No name but localhost is trusted to mean that."""
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost"


def parse_address(text: str) -> Address:
    match = _FORM.fullmatch(text)
    if match is None or int(match[3]) > 65535:
        raise InputError(f"{text!r} is not HOST:PORT, as in 127.0.0.1:50051 or [::1]:50051")
    return Address(match[1] or match[2], int(match[3]))


def check_free(address: Address) -> None:
    """Refuse a port that is in use on any of the host's addresses.

    gRPC is content with any one of them, and does not say why binding fails.
    """
    try:
        failures = []
        candidates = socket.getaddrinfo(*address, type=socket.SOCK_STREAM)
        for family, kind, _, _, endpoint in candidates:
            try:
                with socket.socket(family, kind) as probe:
                    probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
                    probe.bind(endpoint)
            except OSError as error:
                failures.append(error)
                if error.errno == errno.EADDRINUSE or len(failures) == len(candidates):
                    raise
    except OSError as error:
        raise InputError(f"cannot listen on {address}: {error.strerror}") from error
    except UnicodeError as error:
        raise InputError(f"cannot listen on {address}: it is not a host name") from error
