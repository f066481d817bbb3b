"""Errors as sentences for the terminal."""


def describe(error: BaseException) -> str:
    """An error as a sentence for the terminal."""
    if isinstance(error, OSError) and error.strerror:
        return f"{error.strerror}: {error.filename}" if error.filename else error.strerror
    return str(error)
