"""The process that `--detach` leaves running with a local cluster. Its parent pipes it the work."""

import pickle
import signal
import sys

from .._errors import SliceReconError
from .._listener import Listener, silence_libraries
from .._text import printable
from .launch import LOG_START


class _Log(Listener):
    """Prints notices to the detached process's log."""

    def note(self, line: str) -> None:
        print(printable(line), flush=True)


def main() -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    silence_libraries()
    print(LOG_START, flush=True)
    try:
        pickle.load(sys.stdin.buffer)(_Log())
        print("Finished")
    except SliceReconError as error:
        sys.exit(f"Error: {error}")
    except KeyboardInterrupt:
        sys.exit("Interrupted")


if __name__ == "__main__":
    main()
