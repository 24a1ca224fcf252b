"""Running a request from start to end, or leaving it to run."""

import contextlib
import os
import pickle
import subprocess
import sys
import tempfile
import threading
from dataclasses import replace
from pathlib import Path

from distributed import Client

from .._errors import JobError, SliceReconError
from .._projectors.backends import is_compiled
from .._scans.readers import is_url
from .._scans.scan import Listener
from .._store import places
from .._store.lease import Claim
from .clusters import connect, is_external, local_cluster
from .dispatch import check_workers, describe_workers, see_through, send_off
from .preparation import Preparation, Prepared
from .request import Request

_KEPT = "Finished slices are kept, and running the same command again resumes"


def submit(request: Request, listener: Listener, client: Client | None = None) -> None:
    external = is_external(request.cluster, client)
    with places.accessing(request.place):
        places.refuse_foreign(request.place)
    with contextlib.ExitStack() as stack:
        if external and client is None:
            client = stack.enter_context(connect(request.cluster))
        threads = None if client is None else sum(client.nthreads().values())
        preparation = Preparation(request, listener, threads)
        old = Claim(request.place, listener) if places.exists(request.place) else None
        if old:
            stack.callback(old.hand_over)
        prepared = preparation.run(old)
        with contextlib.ExitStack() as attended:
            attended.callback(prepared.claim.release)
            if not prepared.tasks:
                return
            if prepared.local and not is_compiled(prepared.job.projector):
                listener.note("Kernels: compiling for this processor, which is done once")
            with places.accessing(request.place, "write"):
                prepared.claim.sign(prepared.done, os.getpid())
            if request.cluster.detach:
                _detach(prepared, client, listener)
                attended.pop_all()
                prepared.claim.hand_over()
            else:
                attend(prepared, client, listener)


def attend(prepared: Prepared, client: Client | None, listener: Listener) -> None:
    with contextlib.ExitStack() as stack:
        if client is None:
            assert prepared.local is not None
            listener.note(str(prepared.local))
            client = stack.enter_context(local_cluster(prepared.local))
            # Threads cannot be killed. Without the lease they stop at their next projection.
            stack.callback(prepared.claim.release)
        _check(prepared, client, listener)
        try:
            see_through(client, prepared.job, prepared.tasks, prepared.stores, listener)
        except SliceReconError as error:
            raise JobError(f"{error}. {_KEPT}") from error


def _check(prepared: Prepared, client: Client, listener: Listener) -> None:
    try:
        capacities = check_workers(client, prepared.job, prepared.needs, listener)
    except SliceReconError:
        if prepared.is_new:
            prepared.claim.release()
            places.remove(prepared.job.place)
        raise
    if prepared.local is None:
        listener.note(describe_workers(capacities))


def _detach(prepared: Prepared, client: Client | None, listener: Listener) -> None:
    job, claim = prepared.job, prepared.claim
    if client is not None:
        # With no worker yet, the tasks wait at the scheduler and check each that comes.
        if client.nthreads():
            _check(prepared, client, listener)
        claim.sign(prepared.done, None)
        send_off(client, replace(job, unattended=True), prepared.tasks)
        return
    listener.note(str(prepared.local))
    log = Path(f"{job.place}.log")
    if is_url(job.place):
        log = Path(tempfile.mkdtemp(prefix="slicerecon-"), "job.log")
    with places.accessing(str(log), "write"), log.open("ab") as output:
        child = subprocess.Popen(
            [sys.executable, "-P", "-m", "slicerecon._jobs.detached"],
            stdin=subprocess.PIPE,
            stdout=output,
            stderr=output,
            start_new_session=True,
            pass_fds=[] if claim.lock.descriptor is None else [claim.lock.descriptor],
        )
    claim.sign(prepared.done, child.pid)
    assert child.stdin is not None
    with child.stdin:
        pickle.dump(prepared, child.stdin)
    threading.Thread(target=child.wait, daemon=True).start()
    listener.note(f"Detached: process {child.pid}, with its messages in {places.shown(str(log))}")
