"""What Ctrl-C and SIGTERM, which batch schedulers send, do to a command."""

import multiprocessing
import os
import signal
import threading

INTERRUPTS = (signal.SIGINT, signal.SIGTERM)
# Tidying up takes about a second, unless a server or a user's function hangs.
_GRACE_SECONDS = 8


def interrupt(owns_the_process: bool, *_: object) -> None:
    """Begin an orderly end. A second signal, or the end of the grace, exits at once.

    That loses nothing, since a store is whole after any kill.
    """
    for number in INTERRUPTS:
        signal.signal(number, _exit)
    if owns_the_process:
        deadline = threading.Timer(_GRACE_SECONDS, _exit)
        deadline.daemon = True
        deadline.start()
    raise KeyboardInterrupt


def _exit(*_: object) -> None:
    for worker in multiprocessing.active_children():
        worker.kill()
    os._exit(130)
