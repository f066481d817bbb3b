"""The examples of the guide to extending, as a user would save them."""

import importlib.util
import sys
from pathlib import Path

PAGE = Path(__file__).resolve().parents[1] / "docs" / "guides" / "extending.md"


def example(heading, kind="python"):
    """The first block of code under a heading."""
    section = PAGE.read_text("utf-8").split(f"## {heading}\n")[1]
    return section.split(f"```{kind}\n")[1].split("```")[0]


def write_engine(folder):
    (folder / "engine").mkdir(parents=True)
    (folder / "engine" / "learned_scale.yaml").write_text(example("Your own engine", "yaml"))
    (folder / "learned_scale.py").write_text(example("Your own engine"))


def imported(file):
    """The module in a file, under the file's name."""
    spec = importlib.util.spec_from_file_location(file.stem, file)
    module = sys.modules[file.stem] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
