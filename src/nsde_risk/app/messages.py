"""Errors as sentences for the terminal."""


def describe_error(error: BaseException) -> str:
    """Return an error's message, without the number that Python puts before an ``OSError``'s."""
    if isinstance(error, OSError) and error.strerror:
        return f"{error.strerror}: {error.filename}" if error.filename else error.strerror
    return str(error)
