"""The process that `--detach` leaves running with a local cluster. Its parent pipes it the work."""

import pickle
import signal
import sys
from functools import partial

from .._common.interrupts import INTERRUPTS, interrupt
from .._common.listener import Decision, Listener, silence_libraries
from .._common.text import printable
from .._errors import SliceReconError
from .launch import LOG_START


class _Log(Listener):
    """Prints notices to the detached process's log."""

    def note(self, topic: str, text: str) -> None:
        print(printable(Decision(topic, text)), flush=True)


def main() -> None:
    for number in INTERRUPTS:
        signal.signal(number, partial(interrupt, True))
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
