"""The process that `--detach` leaves running with a local cluster. Its parent pipes it the job."""

import os
import pickle
import signal
import sys

from .._errors import SliceReconError
from .._scans.scan import Listener
from .submit import attend


class _Log(Listener):
    def note(self, line: str) -> None:
        print(line, flush=True)


def main() -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    prepared = pickle.load(sys.stdin.buffer)
    try:
        prepared.claim.sign(prepared.done, os.getpid())
        attend(prepared, None, _Log())
        print("Finished")
    except SliceReconError as error:
        sys.exit(f"Error: {error}")
    except KeyboardInterrupt:
        sys.exit("Interrupted")
    finally:
        prepared.claim.release()


if __name__ == "__main__":
    main()
