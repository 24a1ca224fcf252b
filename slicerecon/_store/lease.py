"""Which job may write to a store.

A lease is a token in the store's `job` group. Tasks check it before they write, so a job that
has lost it stops. It holds only while its owner lives: on this host that is asked of the
system, and elsewhere it shows in a heartbeat. So a killed job leaves nothing to clear away.
"""

import contextlib
import math
import os
import shlex
import socket
import threading
import time
import uuid
import zlib
from pathlib import Path
from typing import Any

import psutil

from .._common.listener import Listener
from .._common.names import for_a_shell, is_url
from .._common.text import Attributes
from .._errors import JobError, SliceReconError
from . import places
from .fencing import fence_out_all
from .places import read_attributes, shown, write_attributes

# A faster heartbeat would find a dead job sooner, at the cost of more writes to the store.
BEAT_SECONDS = 3.0
# After this long without a beat the owner is taken for dead, whatever the clocks say.
_SILENCE = 5 * BEAT_SECONDS
# A beat this old is a dead job's even if hosts' clocks differ by a minute, so none is waited for.
_LONG_AGO = 120.0
_A_MOMENT = 0.3
_SIGNED: dict[str, Any] = {"turn": int, "host": str, "pid": int | None, "started": int | float}


def read_lease(place: str) -> Attributes:
    """Read a store's lease. One that is absent or damaged is empty."""
    lease = read_attributes(f"{place}/job") or {}
    names = _SIGNED if "token" in lease else {"turn": _SIGNED["turn"]}
    # The first release took no turns.
    found = {"turn": 0} | lease
    return lease if all(isinstance(found.get(n, ...), names[n]) for n in names) else {}


def beat(place: str, token: str) -> None:
    """Record a heartbeat of the job that holds this token."""
    write_attributes(f"{place}/job/beat", {"token": token, "time": time.time()})


def check(place: str, token: str) -> None:
    """Raise unless the store's lease still bears this token."""
    if read_lease(place).get("token") != token:
        raise JobError(f"the job no longer holds {shown(place)}: it was stopped or replaced")


def is_running(place: str) -> bool:
    """Whether a live job holds the store's lease."""
    lease = read_lease(place)
    alive = owner_is_alive(lease)
    return time.time() - _last_beat(place, lease) < _LONG_AGO if alive is None else alive


def owner_is_alive(lease: Attributes) -> bool | None:
    """Whether a lease's process lives, or None where only the heartbeat can tell."""
    if not lease.get("token"):
        return False
    if lease.get("host") != host() or not lease.get("pid"):
        return None
    try:
        owner = psutil.Process(lease["pid"])
        # Ids are reused, so the start must match too, within what the clock may have been adjusted.
        return (
            abs(owner.create_time() - lease["born"]) < 2 and owner.status() != psutil.STATUS_ZOMBIE
        )
    except (psutil.Error, KeyError, TypeError, ValueError):
        return False


def _last_beat(place: str, lease: Attributes) -> float:
    last = read_attributes(f"{place}/job/beat") or {}
    is_of_lease = last.get("token") == lease["token"] and isinstance(last.get("time"), float)
    return float(last["time"] if is_of_lease else lease["started"])


def host() -> str:
    """Name this host with its PID namespace, as containers may share a name but no processes."""
    with contextlib.suppress(OSError):
        return f"{socket.gethostname()} {os.readlink('/proc/self/ns/pid')}"
    return socket.gethostname()


def host_tag() -> str:
    """Return this host's mark in the names of the files that it has half made."""
    return f"@{zlib.crc32(host().encode()):08x}"


class FolderLock:
    """The kernel's lock on a folder or a file, which ends with the process however that ends."""

    def __init__(self, place: str | Path) -> None:
        self.descriptor: int | None = None
        self.is_busy = False
        if is_url(place) or os.name != "posix":
            return
        import fcntl

        try:
            self.descriptor = os.open(place, os.O_RDONLY)
            fcntl.flock(self.descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            # Some network file systems lock no folders. The lease is the guard there.
            self.is_busy = isinstance(error, BlockingIOError)
            self.close()

    def close(self, is_inherited: bool = False) -> None:
        """Give up the lock or, if it `is_inherited`, leave it to the child that has it too."""
        if self.descriptor is not None:
            import fcntl

            # A worker that is being started just now has a copy of the descriptor for a moment.
            with contextlib.suppress(OSError):
                if not is_inherited:
                    fcntl.flock(self.descriptor, fcntl.LOCK_UN)
            os.close(self.descriptor)
            self.descriptor = None


class Claim:
    """A lock and lease that give one job sole use of a store. Raises if another has it."""

    def __init__(self, place: str, listener: Listener) -> None:
        self.place, self.token = place, uuid.uuid4().hex
        self.lock = FolderLock(place)
        if self.lock.is_busy:
            # A command that looks for leftovers holds a new store's lock for a moment.
            time.sleep(_A_MOMENT)
            self.lock = FolderLock(place)
        self._stop = threading.Event()
        self._heart: threading.Thread | None = None
        self._turn = 0
        try:
            if self.lock.is_busy or self._is_held(listener):
                raise self._busy()
            self._seen = read_lease(place)
        except BaseException:
            self.lock.close()
            raise

    def __getstate__(self) -> Attributes:
        return {name: value for name, value in vars(self).items() if name != "_stop"} | {
            "_heart": None
        }

    def __setstate__(self, state: Attributes) -> None:
        """Restore the claim in a child process, which has inherited the lock."""
        vars(self).update(state, _stop=threading.Event())

    def sign(self, done: int, pid: int | None) -> None:
        """Take the lease for the process `pid`, or with None for tasks that beat by themselves."""
        owner = {"host": host(), "pid": pid, "born": pid and psutil.Process(pid).create_time()}
        is_new, self._turn = not self._turn, self._turn or self._take_turn()
        lease = {"token": self.token, "started": time.time(), "done_before": done}
        write_attributes(f"{self.place}/job", lease | owner | {"turn": self._turn})
        if is_new:
            fence_out_all(self.place)
        if pid == os.getpid() and self._heart is None:
            self._heart = threading.Thread(target=self._keep_beating, daemon=True)
            self._heart.start()

    def _take_turn(self) -> int:
        """Win the next turn by making its name, which only one job can do.

        Locks would not serve: object storage has none, and those of NFS hold on one host.
        """
        folder, turn = f"{self.place}/job", self._seen.get("turn", 0) + 1
        if not is_url(folder):
            os.makedirs(folder, exist_ok=True)
        while not places.create_once(
            f"{folder}/turn-{turn}", {"time": time.time(), "host": host()}
        ):
            # Whoever made it has signed by now, or died before it could.
            made = read_attributes(f"{folder}/turn-{turn}") or {}
            is_locked_out = made.get("host") == host() and self.lock.descriptor is not None
            deadline = min(made.get("time", math.inf), time.time()) + _SILENCE * (not is_locked_out)
            while time.time() < deadline and read_lease(self.place) == self._seen:
                time.sleep(0.1)
            if read_lease(self.place) != self._seen:
                raise self._busy()
            turn += 1
        if read_lease(self.place) != self._seen:
            raise self._busy()
        for name in places.children(folder):
            if name.startswith("turn-") and name != f"turn-{turn}":
                places.remove(f"{folder}/{name}")
        return int(turn)

    def release(self) -> None:
        """Give up both the lease and the lock."""
        self.withdraw()
        self.stop_beating()
        self.lock.close()

    def withdraw(self) -> None:
        """Give up the lease, which stops this job's tasks. The folder's lock is kept."""
        with contextlib.suppress(Exception):
            if read_lease(self.place).get("token") != self.token:
                return
            try:
                write_attributes(f"{self.place}/job", {"turn": self._turn})
            except OSError:
                # A full disk still lets a file be removed.
                os.remove(f"{self.place}/job/zarr.json")
            fence_out_all(self.place)

    def hand_over(self) -> None:
        """Leave the lease to whoever it was signed for."""
        self.stop_beating()
        self.lock.close(is_inherited=True)

    def stop_beating(self) -> None:
        self._stop.set()
        if self._heart:
            self._heart.join()

    def _keep_beating(self) -> None:
        while not self._stop.wait(BEAT_SECONDS):
            with contextlib.suppress(Exception):
                beat(self.place, self.token)

    def _is_held(self, listener: Listener) -> bool:
        lease = read_lease(self.place)
        if (alive := owner_is_alive(lease)) is not None:
            return alive
        last = _last_beat(self.place, lease)
        if time.time() - last > _LONG_AGO:
            return False
        listener.note(
            "", f"Waiting up to {_SILENCE:g} s to see whether another job is still at work"
        )
        deadline = time.monotonic() + _SILENCE
        while time.monotonic() < deadline:
            time.sleep(0.5)
            if read_lease(self.place) != lease or _last_beat(self.place, lease) != last:
                return bool(read_lease(self.place).get("token"))
        return False

    def _busy(self) -> SliceReconError:
        lease = read_lease(self.place)
        who = f" (process {lease['pid']} on {lease['host'].split()[0]})" if lease.get("pid") else ""
        return SliceReconError(
            f"another job{who} is writing {shown(self.place)}; follow it with `slicerecon status "
            f"{for_a_shell(shlex.quote(shown(self.place)))} --watch`, or choose another output "
            "with -o"
        )
