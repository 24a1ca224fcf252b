"""The exceptions that users are meant to see."""


class SliceReconError(ValueError):
    """Bad input or usage. The message says what was found, what was needed and what to do."""

    # Where the message has been put in Python's terms: as it was, naming flags.
    _with_flags: str | None = None


class JobError(SliceReconError):
    """A job that began but could not finish. What it has done is kept."""


def describe(error: BaseException) -> str:
    """Describe an error in one line, with its type where the text alone may say too little."""
    text = " ".join(str(error).split())
    if isinstance(error, SliceReconError):
        return text
    return f"{type(error).__name__}: {text}" if text else type(error).__name__
