"""Teach Griffe, which reads the source for the API reference, the habits of this project."""

import re

import griffe

SHARED_ENTRY = re.compile(r"^    \w+(?:, \w+)+:", re.MULTILINE)
"""The start of an entry that describes several arguments, such as ``scenarios, seed:``."""
NO_BREAK_SPACE = "\u00a0"


class ProjectHabits(griffe.Extension):
    """An extension that adapts docstrings and signatures as they are loaded."""

    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        """Reword a docstring into the Google style that Griffe knows."""
        if obj.docstring is None:
            return
        text = obj.docstring.value.replace("\nExample:\n", "\nExamples:\n")
        # Griffe takes whatever follows a plain space in an entry's name for its type.
        obj.docstring.value = SHARED_ENTRY.sub(_without_plain_spaces, text)

    def on_function(self, *, func: griffe.Function, **_: object) -> None:
        """Give a function under ``@arguments_of(Request)`` the arguments that callers see."""
        for decorator in func.decorators:
            if decorator.callable_path.endswith(".arguments_of"):
                request_path = decorator.value.arguments[0].canonical_path
                request = func.modules_collection[request_path]
                fields = [field for field in request.parameters if field.name != "self"]
                func.parameters = griffe.Parameters(*fields)


def _without_plain_spaces(entry: re.Match[str]) -> str:
    """Return the names of a shared entry, joined by no-break spaces."""
    return entry[0].replace(", ", "," + NO_BREAK_SPACE)
