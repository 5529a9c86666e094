"""A Unix socket whose file permissions are its access control.

Left to itself, gRPC binds with the umask's permissions, and deletes any socket at its path when it
starts and when it stops, even another server's. So it is given a path in a private folder. The
socket gets its group and mode there, and only then is linked to the path that clients use, by a
call that never replaces a file.
"""

import contextlib
import errno
import fcntl
import grp
import os
import shutil
import socket
import stat
import tempfile
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager
from pathlib import Path

from pino_core.support.errors import InputError

MAX_PATH_BYTES = 107

_PRIVATE_NAME = "pino.sock"
_LOCK_TRIES, _LOCK_PAUSE_S = 200, 0.01


def check_socket_settings(path: str, mode: int | None, group: str | None) -> None:
    if not 1 <= len(os.fsencode(path)) <= MAX_PATH_BYTES or "\0" in path or path.endswith("/"):
        raise InputError(
            f"unix:PATH must name a file in 1 to {MAX_PATH_BYTES} bytes, as in "
            f"unix:/run/pino/pino.sock; got {path!r}"
        )
    if mode is not None and not (0 <= mode <= 0o777 and mode & stat.S_IWUSR):
        raise InputError(
            f"the socket's mode must be at most 777 and let its owner write, as 660 does; "
            f"got {mode:o}"
        )
    _group_id(group)


class UnixSocket(AbstractContextManager["UnixSocket"]):
    """Listen on `private_address`, and then call `publish`. Leave once the server has stopped."""

    def __init__(self, path: str, mode: int | None, group: str | None) -> None:
        self._path = Path(path)
        self._group_id = _group_id(group)
        self._mode = mode or (0o600 if group is None else 0o660)
        self._published: os.stat_result | None = None
        with self._refusing():
            self._folder = Path(tempfile.mkdtemp(prefix=".pino-", dir=self._path.parent))
            self._folder_fd = os.open(self._folder, os.O_RDONLY | os.O_DIRECTORY)
        # This name is short and plain, however long or odd the folder's own is.
        self.private_address = f"unix:/proc/self/fd/{self._folder_fd}/{_PRIVATE_NAME}"

    def publish(self) -> None:
        private = self._folder / _PRIVATE_NAME
        with self._refusing():
            if self._group_id is not None:
                try:
                    os.chown(private, -1, self._group_id)
                except PermissionError:
                    raise OSError(0, f"this user is not in group {self._group_id}") from None
            private.chmod(self._mode)
            with _locked(self._path.parent):
                self._remove_if_stale()
                os.link(private, self._path)
            self._published = private.lstat()
            shutil.rmtree(self._folder)

    def __exit__(self, *_: object) -> None:
        shutil.rmtree(self._folder, ignore_errors=True)
        os.close(self._folder_fd)
        if self._published is not None:
            with contextlib.suppress(OSError), _locked(self._path.parent):
                if os.path.samestat(self._path.lstat(), self._published):
                    self._remove_if_stale()

    def _remove_if_stale(self) -> None:
        """Remove a socket that nothing listens on. Anything else at the path is an error."""
        try:
            mode = self._path.lstat().st_mode
        except FileNotFoundError:
            return
        if not stat.S_ISSOCK(mode):
            raise OSError(errno.EEXIST, "a file that is not a socket is there")
        with socket.socket(socket.AF_UNIX) as probe:
            probe.setblocking(False)
            outcome = probe.connect_ex(str(self._path))
        if outcome == errno.EACCES:
            raise OSError(outcome, "another user's socket is there, and it may be in use")
        if outcome != errno.ECONNREFUSED:
            raise OSError(errno.EADDRINUSE, "the socket is in use by another program")
        self._path.unlink()

    @contextlib.contextmanager
    def _refusing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(f"cannot listen on unix:{self._path}: {error.strerror}") from error


@contextlib.contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Keep two servers that find one stale socket from removing each other's new one."""
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    try:
        for _ in range(_LOCK_TRIES):
            with contextlib.suppress(BlockingIOError):
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            time.sleep(_LOCK_PAUSE_S)
        else:
            raise OSError(errno.EAGAIN, "another program holds a lock on its folder")
        yield
    finally:
        os.close(descriptor)


def _group_id(group: str | None) -> int | None:
    if group is None:
        return None
    if group.isdecimal() and int(group) < 2**32 - 1:
        return int(group)
    try:
        return grp.getgrnam(group).gr_gid
    except (KeyError, ValueError):
        raise InputError(f"there is no group {group!r} for the socket") from None
