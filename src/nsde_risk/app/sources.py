"""What a run keeps of the code behind it: the source of a user's classes, and library versions."""

import ast
import inspect
import shutil
import sys
import sysconfig
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache
from importlib.metadata import distributions
from importlib.util import resolve_name
from pathlib import Path
from types import ModuleType

import pandas as pd

_LIBRARY_FOLDERS = ("site-packages", "dist-packages")


@cache
def own_modules(kind: type) -> dict[str, Path]:
    """Return the files of the user's modules behind a class, by the modules' names.

    They are those of the class and its bases, and those that these import, however indirectly.
    Installed libraries and the product itself are left out.
    """
    found: dict[str, Path] = {}
    waiting = [inspect.getmodule(base) for base in kind.__mro__]
    while waiting:
        module = waiting.pop()
        if module is None or module.__name__ in found:
            continue
        file = _users_file(module)
        if file is not None:
            found[module.__name__] = file
            waiting += [sys.modules.get(name) for name in _imported_names(module, file)]
    return dict(sorted(found.items()))


def _users_file(module: ModuleType) -> Path | None:
    """Return a module's source file, or None if it is Python's, a library's or the product's."""
    name = vars(module).get("__file__")
    if not name or module.__name__.partition(".")[0] == "nsde_risk":
        return None
    file = Path(name).resolve()
    is_standard = file.is_relative_to(Path(sysconfig.get_path("stdlib")).resolve())
    is_installed = any(folder in file.parts for folder in _LIBRARY_FOLDERS)
    return file if file.suffix == ".py" and not (is_standard or is_installed) else None


def _imported_names(module: ModuleType, file: Path) -> Iterator[str]:
    """Yield the module's package, and every name in its imports that may be a module's."""
    yield module.__package__ or ""
    for node in ast.walk(ast.parse(file.read_bytes())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            with suppress(ImportError):  # a relative import outside any package
                source = resolve_name("." * node.level + (node.module or ""), module.__package__)
                yield source
                yield from (f"{source}.{alias.name}" for alias in node.names)


def copy_sources(classes: Iterable[type], folder: Path) -> None:
    """Copy the user's modules behind ``classes`` into a folder from which they can be imported."""
    for kind in classes:
        for name, file in own_modules(kind).items():
            place = folder.joinpath(*name.split("."))
            target = place / file.name if file.name == "__init__.py" else place.with_suffix(".py")
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(file, target)


@cache
def library_versions() -> pd.DataFrame:
    """Return the versions of Python and of every library, as a user's engine may use any."""
    versions: dict[str, str] = {}
    for distribution in distributions():
        metadata = distribution.metadata
        if metadata["Name"]:
            versions.setdefault(metadata["Name"].lower(), metadata["Version"])
    rows = [("python", sys.version.split()[0]), *sorted(versions.items())]
    return pd.DataFrame(rows, columns=["library", "version"])
