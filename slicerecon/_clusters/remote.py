"""Joining a cluster that runs already."""

import contextlib
import json
import os
import warnings
from collections.abc import Iterator
from pathlib import Path

from distributed import Client, Security

from .._errors import SliceReconError, describe
from .._settings import ClusterSettings

# Long enough for a busy scheduler, and a mistyped address is still reported soon.
_CONNECT_SECONDS = 10


def is_external(settings: ClusterSettings, client: Client | None) -> bool:
    """Whether the user has named a running cluster. Raises if the flags contradict each other."""
    given = [settings.scheduler, settings.scheduler_file, client]
    if sum(way is not None for way in given) > 1:
        raise SliceReconError("give only one of --scheduler, --scheduler-file and a client")
    if settings.workers and any(given):
        raise SliceReconError("--workers sizes a local cluster; a running one has its own workers")
    if any(_tls_files(settings)) and not any(given[:2]):
        raise SliceReconError("the --tls flags go with --scheduler or --scheduler-file")
    return any(given)


@contextlib.contextmanager
def connect(settings: ClusterSettings) -> Iterator[Client]:
    """Yield a client of the scheduler that the settings name."""
    address = settings.scheduler or _address_in(Path(settings.scheduler_file or ""))
    authority, certificate, key = files = _tls_files(settings)
    if missing := [name for name in files if name and not os.path.isfile(name)]:
        raise SliceReconError(f"there is no file {missing[0]}, which was given for TLS")
    try:
        security = None
        if any(files):
            security = Security(
                tls_ca_file=authority,
                tls_client_cert=certificate,
                tls_client_key=key,
                require_encryption=True,
            )
        with warnings.catch_warnings():
            # The versions that matter are checked on each worker.
            warnings.filterwarnings("ignore", "(?s).*Mismatched versions")
            client = Client(
                address, security=security, timeout=_CONNECT_SECONDS, set_as_default=False
            )
    except Exception as error:
        advice = ""
        if address.startswith("tls:") and not all(files):
            advice = "; TLS needs --tls-ca-file, --tls-cert and --tls-key"
        raise SliceReconError(
            f"cannot connect to the scheduler at {address}: {describe(error)}{advice}"
        ) from None
    with client:
        yield client


def _tls_files(settings: ClusterSettings) -> tuple[str | None, ...]:
    return settings.tls_ca_file, settings.tls_cert, settings.tls_key


def _address_in(path: Path) -> str:
    try:
        return str(json.loads(path.read_text())["address"])
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise SliceReconError(
            f"{path} names no scheduler ({describe(error)}); `dask scheduler --scheduler-file` "
            "writes such a file once it has started"
        ) from None
