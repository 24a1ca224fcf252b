"""Whoever hears of a job's decisions and progress."""


class Listener:
    """Hears what is decided and how far the work is. This one says nothing."""

    def note(self, line: str) -> None:
        pass

    def progress(self, stage: str, done: float, total: float) -> None:
        pass
