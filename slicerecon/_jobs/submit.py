"""`submit` and `compare`, from a request to a result."""

from distributed import Client

from .._clusters.cluster import Cluster
from .._clusters.local import choose_device
from .._listener import Listener
from .._projectors.astra_pair import load_astra
from .._store.destination import Destination
from .intake import take_in
from .launch import launch
from .preparation import Preparation, read_begun
from .records import as_begun
from .request import Request
from .work import Work


def submit(request: Request, listener: Listener, client: Client | None = None) -> None:
    with (
        Destination(request.place, listener) as destination,
        Cluster(request.cluster, client, listener) as cluster,
    ):
        begun = read_begun(request, destination.stored)
        request = as_begun(request, begun.attributes) if begun else request
        device = None if cluster.is_external else choose_device(request.cluster.device)
        if device and request.cluster.projector == "astra":
            load_astra()
        intake = take_in(request, begun, cluster, listener)
        work = Work.of(request, intake.recipe, device)
        preparation = Preparation(work, intake, destination, cluster, listener)
        schedule = preparation.reopen(begun.attributes) if begun else preparation.create()
        launch(schedule, intake, destination, cluster, listener)
