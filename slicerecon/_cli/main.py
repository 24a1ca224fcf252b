"""The entry point: parse, run, and turn every expected end into a message and an exit status."""

import gc
import importlib
import os
import signal
import sys
import threading
from collections.abc import Sequence
from functools import partial
from typing import NoReturn

from .._common.interrupts import INTERRUPTS, interrupt
from .._common.listener import silence_libraries
from .._common.text import printable
from .._errors import JobError, SliceReconError, describe
from .parser import parse


def console_script() -> NoReturn:
    """Run the `slicerecon` command in a process of its own."""
    # Imports make a million objects that live on. Sweeping them, then and at exit, takes seconds.
    gc.set_threshold(200_000)
    silence_libraries()
    status = main(owns_the_process=True)
    gc.freeze()
    sys.exit(status)


def main(arguments: Sequence[str] | None = None, owns_the_process: bool = False) -> int:
    """Run one command line, and return its exit status."""
    command, handler = "", partial(interrupt, owns_the_process)
    in_main_thread = threading.current_thread() is threading.main_thread()
    handlers = {number: signal.signal(number, handler) for number in INTERRUPTS if in_main_thread}
    try:
        options = parse(sys.argv[1:] if arguments is None else arguments)
        command = options.pop("command")
        # Each command imports only what it needs.
        run = getattr(importlib.import_module(".commands", __package__), f"run_{command}")
        return int(run(options))
    except SliceReconError as error:
        print(f"Error: {printable(error._with_flags or error)}", file=sys.stderr)
        return 1 if isinstance(error, JobError) else 2
    except MemoryError as error:
        print(f"Error: memory ran out ({describe(error)})", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        resumes = command in ("submit", "compare", "demo", "import", "simulate")
        advice = " Finished slices are kept, and the same command resumes." if resumes else ""
        print(f"Interrupted.{advice}", file=sys.stderr)
        return 130
    except BrokenPipeError:
        # The reader has gone, as `head` does. Python would complain again when it flushes.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    finally:
        for number, before in handlers.items():
            signal.signal(number, before)
