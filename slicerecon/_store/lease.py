"""Which job may write to a store.

A lease is a token in the store's `job` group. Tasks check it before they write, so a job that
has lost it stops. It holds only while its owner lives: on this host that is asked of the
system, and elsewhere it shows in a heartbeat. So a killed job leaves nothing to clear away.
"""

import contextlib
import os
import socket
import threading
import time
import uuid
from typing import Any

import psutil

from .._errors import JobError, SliceReconError
from .._scans.readers import is_url
from .._scans.scan import Listener
from .places import FolderLock, read_attributes, shown, write_attributes

BEAT_SECONDS = 3.0
# After this long without a beat the owner is taken for dead, whatever the clocks say.
_SILENCE = 5 * BEAT_SECONDS
_LONG_AGO = 120.0


def read_lease(place: str) -> dict[str, Any]:
    return read_attributes(f"{place}/job") or {}


def beat(place: str, token: str) -> None:
    write_attributes(f"{place}/job/beat", {"token": token, "time": time.time()})


def check(place: str, token: str) -> None:
    if read_lease(place).get("token") != token:
        raise JobError(f"the job no longer holds {shown(place)}: it was stopped or replaced")


def is_running(place: str) -> bool:
    lease = read_lease(place)
    alive = _owner_is_alive(lease)
    return time.time() - _last_beat(place, lease) < _LONG_AGO if alive is None else alive


def _owner_is_alive(lease: dict[str, Any]) -> bool | None:
    """None where only the heartbeat can tell."""
    if not lease.get("token"):
        return False
    if lease.get("host") != _host() or not lease.get("pid"):
        return None
    try:
        owner = psutil.Process(lease["pid"])
        return (
            abs(owner.create_time() - lease["born"]) < 2 and owner.status() != psutil.STATUS_ZOMBIE
        )
    except psutil.Error:
        return False


def _last_beat(place: str, lease: dict[str, Any]) -> float:
    last = read_attributes(f"{place}/job/beat") or {}
    return float(last["time"] if last.get("token") == lease["token"] else lease["started"])


def _host() -> str:
    """Containers may share a name but not their processes."""
    with contextlib.suppress(OSError):
        return f"{socket.gethostname()} {os.readlink('/proc/self/ns/pid')}"
    return socket.gethostname()


class Claim:
    """Sole use of the store at `place`, or an error that says who has it."""

    def __init__(self, place: str, listener: Listener) -> None:
        self.place, self.token = place, uuid.uuid4().hex
        self.lock = FolderLock(place)
        self._stop = threading.Event()
        self._heart: threading.Thread | None = None
        try:
            if self.lock.is_busy or self._is_held(listener):
                raise self._busy()
        except BaseException:
            self.lock.release()
            raise

    def __getstate__(self) -> dict[str, Any]:
        return {"place": self.place, "token": self.token, "lock": self.lock, "_heart": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """In a child process, which has inherited the lock."""
        vars(self).update(state, _stop=threading.Event())

    def sign(self, done: int, pid: int | None) -> None:
        """Take the lease for the process `pid`, or with None for tasks that beat by themselves."""
        owner = {"host": _host(), "pid": pid, "born": pid and psutil.Process(pid).create_time()}
        lease = {"token": self.token, "started": time.time(), "done_before": done}
        write_attributes(f"{self.place}/job", lease | owner)
        if self.lock.descriptor is None:
            # With no lock, two jobs may sign at once. The later signature stands.
            time.sleep(0.3 if is_url(self.place) else 0.05)
            if read_lease(self.place).get("token") != self.token:
                raise self._busy()
        if pid == os.getpid() and self._heart is None:
            self._heart = threading.Thread(target=self._keep_beating, daemon=True)
            self._heart.start()

    def release(self) -> None:
        """Give up the lease, which also stops this job's tasks."""
        with contextlib.suppress(Exception):
            if read_lease(self.place).get("token") == self.token:
                self._withdraw()
        self.hand_over()

    def _withdraw(self) -> None:
        try:
            write_attributes(f"{self.place}/job", {})
        except OSError:
            # A full disk still lets a file be removed.
            os.remove(f"{self.place}/job/zarr.json")

    def hand_over(self) -> None:
        """Leave the lease to whoever it was signed for."""
        self._stop.set()
        if self._heart:
            self._heart.join()
        self.lock.release()

    def _keep_beating(self) -> None:
        while not self._stop.wait(BEAT_SECONDS):
            with contextlib.suppress(Exception):
                beat(self.place, self.token)

    def _is_held(self, listener: Listener) -> bool:
        lease = read_lease(self.place)
        if (alive := _owner_is_alive(lease)) is not None:
            return alive
        last = _last_beat(self.place, lease)
        if time.time() - last > _LONG_AGO:
            return False
        listener.note(f"Waiting up to {_SILENCE:g} s to see whether another job is still at work")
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
            f"{shown(self.place)} --watch`, or choose another output with -o"
        )
