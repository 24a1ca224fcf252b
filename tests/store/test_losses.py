"""Nothing is removed, replaced or blanked but what the user asked for."""

import errno
import os
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pytest
from distributed import Client, LocalCluster

import slicerecon
from slicerecon._common.listener import Listener
from slicerecon._store import lease, places, uncached
from slicerecon._store.destination import Destination
from tests.helpers import images
from tests.jobs.processes import PLAIN


def contents(place):
    return {path: path.read_bytes() for path in Path(place).rglob("*") if path.is_file()}


@pytest.mark.slow
def test_a_name_on_s3_is_no_pattern(s3, scan, cli):
    for name in ("run1.zarr", "run[1].zarr"):
        cli("submit", scan, "-o", f"s3://scans/{name}", "--slices", ":2", "--method", "fbp")
    neighbour = s3.cat(s3.find("scans/run1.zarr"))
    cli("submit", scan, "-o", "s3://scans/run[1].zarr", "--slices", ":1", "--overwrite")
    assert s3.cat(s3.find("scans/run1.zarr")) == neighbour
    assert len(images("s3://scans/run[1].zarr")) == 1


@pytest.mark.parametrize("is_on_s3", [False, True])
def test_of_two_jobs_that_make_one_output_at_once_one_is_refused(is_on_s3, request):
    place = (
        request.getfixturevalue("s3") and "s3://scans/a.zarr" if is_on_s3 else os.path.abspath("a")
    )
    both_have_looked, outcomes = threading.Barrier(2), []

    def job():
        try:
            with Destination(place, Listener()) as output:
                both_have_looked.wait()
                with output.building():
                    outcomes.append("began")
                outcomes.append("made")
        except slicerecon.SliceReconError as error:
            outcomes.append(str(error)[:11])

    threads = [threading.Thread(target=job) for _ in range(2)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert outcomes.count("made") == outcomes.count("another job") == 1


class OldMinio(BaseHTTPRequestHandler):
    """Keeps objects in its server's `objects`, and answers a condition with its `refusal`."""

    protocol_version = "HTTP/1.1"

    def do_GET(self):
        if "?" in self.path:
            return self.answer(200, body=b"<ListBucketResult/>")
        found = self.server.objects.get(self.path)
        return self.answer(404, "NoSuchKey") if found is None else self.answer(200, body=found)

    do_HEAD = do_GET

    def do_PUT(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        if "If-None-Match" in self.headers:
            # A rival gets in between this client's look and its write.
            self.server.objects.update({self.path: b"{}"} if "raced" in self.path else {})
            if self.path in self.server.objects or self.server.refusal[0] == 501:
                return self.answer(*self.server.refusal)
        self.server.objects[self.path] = body
        return self.answer(200)

    def answer(self, status, code="", body=b""):
        body = f"<Error><Code>{code}</Code><Message>no</Message></Error>".encode() if code else body
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body * (self.command != "HEAD"))

    def log_message(self, *_):
        pass


@pytest.mark.parametrize(
    "refusal",
    [(412, "PreconditionFailed"), (409, "ConditionalRequestConflict"), (501, "NotImplemented")],
)
def test_a_name_is_made_once_however_a_server_words_its_refusal(refusal, monkeypatch):
    s3fs = pytest.importorskip("s3fs")
    with ThreadingHTTPServer(("127.0.0.1", 0), OldMinio) as server:
        server.objects, server.refusal = {}, refusal
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        for name in ("NO_PROXY", "no_proxy"):
            monkeypatch.setenv(name, "127.0.0.1")
        endpoint = f"http://127.0.0.1:{server.server_port}"
        system = s3fs.S3FileSystem(key="test", secret="test", endpoint_url=endpoint)
        monkeypatch.setattr(places, "file_system", lambda url: (system, url.removeprefix("s3://")))
        monkeypatch.setattr(places, "_RIVAL_SECONDS", 0)
        try:
            made = [places.create_once(f"s3://scans/{name}", {}) for name in ("a", "a", "raced")]
        finally:
            server.shutdown()
    assert made == [True, False, False] and server.objects["/scans/raced/zarr.json"] == b"{}"


def test_a_refused_job_replaces_nothing(scan, cli, refused):
    cli("submit", scan, "-o", "r.zarr")
    before, again = contents("r.zarr"), ("submit", scan, "-o", "r.zarr", "--overwrite")
    with LocalCluster(n_workers=1, processes=False, **PLAIN) as cluster, Client(cluster):
        assert "GPU" in refused(
            *again, "--device", "cuda", "--scheduler", cluster.scheduler_address
        )
    assert "memory" in refused(*again, "--memory-limit", "300MB")
    assert "off the detector" in refused(*again, "--center", 99)
    assert contents("r.zarr") == before


def test_a_users_files_outlast_overwriting(scan, cli):
    command = ("compare", scan, "-o", "study", "--method", "ba-gmres", "--slices", ":2")
    cli(*command)
    theirs = [Path("study", name) for name in ("notes.txt", "plots/a.png", "fbp.zarr/README")]
    for path in theirs:
        path.parent.mkdir(exist_ok=True)
        path.write_text(path.name)
    cli(*command, "--overwrite")
    assert [path.read_text() for path in theirs] == [path.name for path in theirs]


@pytest.mark.slow
@pytest.mark.parametrize(("failures", "status"), [(1, 0), (99, 1)])
def test_an_error_of_the_file_system_is_no_damage(scan, cli, monkeypatch, failures, status):
    cli("submit", scan, "-o", "r.zarr")
    before, read, left = contents("r.zarr"), uncached.read, [failures]

    def flaky(path):
        if "/iterations/c/" in path and left[0]:
            left[0] -= 1
            raise OSError(errno.EIO, "Input/output error")
        return read(path)

    monkeypatch.setattr(uncached, "read", flaky)
    said = cli("submit", scan, "-o", "r.zarr", status=status).err
    assert left[0] < failures and ("nothing was changed" in said) == bool(status)
    assert contents("r.zarr") == before


def test_a_kill_between_the_two_renames_leaves_the_old_result(scan, cli):
    cli("submit", scan, "-o", "r.zarr")
    expected = images("r.zarr")
    Path("r.zarr").rename(f".r.zarr.partial-0123abcd{lease.host_tag()}-old")
    assert "6 of 6 slices are done" in cli("submit", scan, "-o", "r.zarr").err
    np.testing.assert_array_equal(images("r.zarr"), expected)


def test_another_hosts_work_is_no_leftover(scan, cli):
    ours, theirs = (
        Path(f".r.zarr.partial-0123abcd{t}") for t in (lease.host_tag(), "@0" + 7 * "1")
    )
    for folder in (ours, theirs):
        folder.mkdir()
        (folder / "zarr.json").write_text("{}")
    cli("submit", scan, "-o", "r.zarr")
    assert theirs.exists() and not ours.exists()
