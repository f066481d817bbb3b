"""The lower bounds in ``pyproject.toml``. Run as a script, it prints them as pins for pip."""

import re
import tomllib
from pathlib import Path


def lower_bounds():
    text = (Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8")
    project = tomllib.loads(text)["project"]
    extras = [lines for name, lines in project["optional-dependencies"].items() if name != "dev"]
    lines = [line for lines in (project["dependencies"], *extras) for line in lines]
    return dict(re.match(r"([\w.-]+)(?:>=([\d.]+))?", line).groups() for line in lines)


if __name__ == "__main__":
    for name, version in lower_bounds().items():
        if name != "torch":
            print(f"{name}=={version}")
