"""One name means one thing, so that a search for a class finds that class."""

import ast
from collections import defaultdict
from pathlib import Path

import nsde_risk


def test_no_two_classes_share_a_name():
    files_by_name = defaultdict(list)
    for file in Path(nsde_risk.__file__).parent.rglob("*.py"):
        for node in ast.parse(file.read_text(encoding="utf-8")).body:
            if isinstance(node, ast.ClassDef):
                files_by_name[node.name].append(str(file))
    assert "SurfaceHistory" in files_by_name
    assert {name: files for name, files in files_by_name.items() if len(files) > 1} == {}
