"""Tell systemd how the service stands, for a unit with `Type=notify`."""

import logging
import os
import socket

_log = logging.getLogger(__name__)


def notify(state: str) -> None:
    """Send a line such as READY=1 to the service manager, if one has asked for it."""
    path = os.environ.get("NOTIFY_SOCKET")
    if not path:
        return
    if path.startswith("@"):  # a name in Linux's abstract namespace
        path = f"\0{path[1:]}"
    try:
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
            manager.settimeout(1.0)
            manager.sendto(state.encode(), path)
    except OSError as error:
        _log.warning("cannot send %s to NOTIFY_SOCKET: %s", state, error)
