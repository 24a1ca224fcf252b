"""Where a job runs."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from .group import Group, setting
from .kinds import (
    SWITCH,
    anything,
    one_of,
    text,
    whole,
)


@dataclass(frozen=True, kw_only=True)
class ClusterSettings(Group):
    device: str = setting("auto", one_of("auto", "cpu", "cuda"), "auto uses GPUs if it can")
    projector: str = setting(
        "auto",
        one_of("auto", "native", "fourier", "astra"),
        "the projector pair; auto is fourier from 192 pixels up, and native below",
    )
    workers: int | None = setting(
        None, whole(1, 4096), "local workers (default: one for each core or GPU)"
    )
    memory_limit: Any = setting(
        None, anything("SIZE"), "memory for each worker, such as 8GB (default: an even share)"
    )
    scheduler: str | None = setting(None, text("ADDRESS"), "use this running Dask scheduler")
    scheduler_file: str | None = setting(None, text("FILE"), "use the scheduler named in FILE")
    tls_ca_file: str | None = setting(None, text("FILE"), "the cluster's certificate authority")
    tls_cert: str | None = setting(None, text("FILE"), "this client's certificate")
    tls_key: str | None = setting(None, text("FILE"), "this client's private key")
    detach: bool = setting(False, SWITCH, "return at once and leave the job running")
