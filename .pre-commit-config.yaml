# The quick checks of .ci/run. They use the project's own .venv, and so need no network.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: .venv/bin/ruff check --fix --force-exclude
        language: system
        types_or: [python, jupyter]
      - id: ruff-format
        name: ruff format
        entry: .venv/bin/ruff format --force-exclude
        language: system
        types_or: [python, jupyter, markdown]
      - id: import-linter
        name: import-linter
        entry: .venv/bin/lint-imports
        language: system
        files: ^(src/|pyproject\.toml$)
        pass_filenames: false
      - id: mypy
        name: mypy
        entry: .venv/bin/mypy src
        language: system
        files: ^(src/|pyproject\.toml$)
        pass_filenames: false
      - id: links
        name: links in the manual
        entry: .venv/bin/pytest -q tests/manual/test_links.py
        language: system
        types: [markdown]
        pass_filenames: false
