"""The process that `--detach` leaves running with a local cluster. Its parent pipes it the job."""

import os
import pickle
import signal
import sys

from .._clusters.cluster import Cluster
from .._errors import SliceReconError
from .._listener import Listener, silence_libraries
from .._settings import ClusterSettings
from .._store.destination import remove_half_written
from .._text import printable
from .launch import attend


class _Log(Listener):
    def note(self, line: str) -> None:
        print(printable(line), flush=True)


def main() -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    silence_libraries()
    schedule, claim = pickle.load(sys.stdin.buffer)
    try:
        claim.sign(schedule.done, os.getpid())
        with Cluster(ClusterSettings(), None, _Log()) as cluster:
            attend(schedule, claim, cluster, _Log())
        remove_half_written(claim.place)
        print("Finished")
    except SliceReconError as error:
        sys.exit(f"Error: {error}")
    except KeyboardInterrupt:
        sys.exit("Interrupted")
    finally:
        claim.release()


if __name__ == "__main__":
    main()
