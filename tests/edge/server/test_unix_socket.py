"""Unix sockets: their permissions, and what is left alone at their path."""

import errno
import grp
import os
import socket
import stat
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from pino_core.support.errors import InputError
from pino_edge.client.client import Client
from pino_edge.server.server import Server, ServerSettings
from pino_edge.server.unix_socket import UnixSocket
from tests import oracle
from tests.edge.serving import ANTENNA, GatedEngine, channel, health, serving

PATH = Path("s")
LISTEN = f"unix:{PATH}"


@pytest.fixture(autouse=True)
def _in_an_empty_folder_with_an_open_umask(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    before = os.umask(0)
    yield
    os.umask(before)


def names():
    return sorted(path.name for path in Path().iterdir())


def leave_a_stale_socket():
    with socket.socket(socket.AF_UNIX) as dead:
        dead.bind(str(PATH))
        dead.listen()


def refusal():
    engine = GatedEngine()
    with pytest.raises(InputError, match=f"cannot listen on {LISTEN}") as caught:
        Server(engine, ServerSettings(listen=LISTEN))
    assert engine.is_closed
    return str(caught.value)


@pytest.mark.parametrize("form", ["s", "{here}/s", "//{here}/s", "a b%41?c#é", "x" * 107])
def test_it_serves_and_leaves_nothing_behind(tmp_path, form):
    with serving(listen=f"unix:{form.format(here=tmp_path)}") as (server, client):
        assert names() == [Path(form).name]
        assert health(server.address) == "SERVING"
        with client.track("a", budget_ms=1) as link:
            for result in (client.optimize(channel(), budget_ms=1), link.optimize(channel())):
                assert result.gain == pytest.approx(oracle.gain(ANTENNA, channel(), result.coder))
    assert names() == []


@pytest.mark.parametrize(
    ("mode", "has_group", "expected"),
    [(None, False, 0o600), (None, True, 0o660), (0o620, True, 0o620), (0o666, False, 0o666)],
)
def test_it_has_its_permissions_from_the_moment_that_it_appears(
    monkeypatch, mode, has_group, expected
):
    group_id = 12345 if os.getuid() == 0 else max([os.getgid(), *os.getgroups()])
    seen, link = [], os.link

    def spy(source, target):
        assert not PATH.exists()
        assert stat.S_IMODE(source.parent.stat().st_mode) == 0o700
        link(source, target)
        seen.append(PATH.lstat())

    monkeypatch.setattr(os, "link", spy)
    group = str(group_id) if has_group else None
    with serving(listen=LISTEN, socket_mode=mode, socket_group=group):
        for status in (*seen, PATH.lstat()):
            assert status.st_mode == stat.S_IFSOCK | expected
            assert status.st_gid == (group_id if has_group else os.getgid())
    assert len(seen) == 1


@pytest.mark.skipif(os.getuid() != 0, reason="only root can act as another user")
def test_only_members_of_its_group_may_connect(tmp_path):
    def connect_in_group(group_id):
        code = (
            "import os, socket, sys\n"
            f"os.setgroups([]); os.setgid({group_id}); os.setuid(54321)\n"
            "sys.exit(socket.socket(socket.AF_UNIX).connect_ex('s'))"
        )
        return subprocess.run([sys.executable, "-S", "-c", code]).returncode

    tmp_path.chmod(0o755)
    with serving(listen=LISTEN, socket_group="12345"):
        assert (connect_in_group(12345), connect_in_group(12346)) == (0, errno.EACCES)


def test_a_group_may_be_named():
    with serving(listen=LISTEN, socket_group=grp.getgrgid(os.getgid()).gr_name):
        assert stat.S_IMODE(PATH.lstat().st_mode) == 0o660


def test_a_stale_socket_is_replaced_and_a_client_carries_on():
    with Client(LISTEN, timeout_s=60) as client, client.track("a", budget_ms=1) as link:
        for _ in range(2):
            leave_a_stale_socket()
            with serving(listen=LISTEN):
                assert not link.optimize(channel()).warm_started


def test_a_live_socket_is_never_taken_over():
    with serving(listen=LISTEN):
        assert "in use" in refusal()
        assert health(LISTEN) == "SERVING"
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as other:
        other.bind(str(PATH))
        assert "in use" in refusal()
    assert names() == ["s"]


@pytest.mark.parametrize("kind", ["file", "folder", "fifo", "link", "dangling link"])
def test_another_kind_of_file_is_left_alone(kind):
    if kind == "link":
        leave_a_stale_socket()
        PATH.rename("target")
    makers = {"file": PATH.touch, "folder": PATH.mkdir, "fifo": lambda: os.mkfifo(PATH)}
    makers.get(kind, lambda: PATH.symlink_to("target"))()
    before = PATH.lstat(), names()
    assert "not a socket" in refusal()
    assert (PATH.lstat(), names()) == before


def test_stopping_leaves_a_successors_socket_alone():
    with serving(listen=LISTEN) as (first, _):
        PATH.unlink()
        with serving(listen=LISTEN):
            first.close()
            assert health(LISTEN) == "SERVING"


def test_of_servers_that_race_for_a_stale_socket_one_wins():
    def start(_):
        unix, listener = UnixSocket(str(PATH), None, None), socket.socket(socket.AF_UNIX)
        listener.bind(unix.private_address.removeprefix("unix:"))
        listener.listen()
        try:
            unix.publish()
        except InputError:
            return unix, listener, False
        return unix, listener, True

    for _ in range(10):
        leave_a_stale_socket()
        with ThreadPoolExecutor(4) as pool:
            racers = list(pool.map(start, range(4)))
        for unix, listener, _ in racers:
            with unix:
                listener.close()
        assert (sum(has_won for *_, has_won in racers), names()) == (1, [])


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"listen": "unix:"}, "must name a file"),
        ({"listen": "unix:folder/"}, "must name a file"),
        ({"listen": "unix:" + "x" * 108}, "107 bytes"),
        ({"listen": "unix:missing/s"}, "No such file"),
        ({"socket_mode": 0o4660}, "at most 777"),
        ({"socket_mode": 0}, "owner write"),
        ({"socket_group": "no such group"}, "no group"),
        ({"listen": "127.0.0.1:0", "socket_mode": 0o660}, "need --listen unix:"),
        ({"metrics": "unix:m"}, "HOST:PORT"),
    ],
)
def test_bad_settings_are_refused_by_name(settings, cause):
    with pytest.raises(InputError, match=cause):
        Server(GatedEngine(), ServerSettings(**{"listen": LISTEN, **settings}))
    assert names() == []
