# Sourced by the other scripts: sets $root and $venv, and brings .venv in line with constraints.txt.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd -P)
venv=$root/.venv

# The stamp is written last, so an install that was cut short is never taken for a whole one.
stamp=$venv/.installed
wanted="$root $(cat "$root/constraints.txt" "$root/pyproject.toml" | cksum)"

is_installed() { [[ -x $venv/bin/python && -f $stamp && $(<"$stamp") == "$wanted" ]]; }

find_python() {
    local candidate
    for candidate in ${PYTHON:-python3.11 python3.12 python3.13 python3}; do
        if "$candidate" -c 'import sys; sys.exit(not (3, 11) <= sys.version_info < (3, 14))' 2>/dev/null; then
            echo "$candidate"
            return
        fi
    done
    echo "error: nsde-risk needs Python 3.11, 3.12 or 3.13; set PYTHON to its path" >&2
    return 1
}

# Whether .venv already holds this checkout and the pinned versions, whoever installed them.
is_usable() {
    [[ -x $venv/bin/nsde-risk && ! -e $venv/.installing ]] || return 1
    "$venv/bin/python" - "$root" 2>/dev/null <<'PYTHON'
import re, sys, tomllib
from importlib.metadata import version
from pathlib import Path

import nsde_risk

root = Path(sys.argv[1])
assert Path(nsde_risk.__file__).resolve().is_relative_to(root)
pins = re.findall(r"^([\w.-]+)==(\S+)", (root / "constraints.txt").read_text(), re.MULTILINE)
assert all(version(name).split("+")[0] == pinned for name, pinned in pins)
for requirement in tomllib.loads((root / "pyproject.toml").read_text())["project"]["dependencies"]:
    version(re.match(r"[\w.-]+", requirement)[0])
PYTHON
}

install() {
    local python
    # pip trusts a package that it was killed in the middle of, and a moved .venv points elsewhere.
    if [[ -e $venv/.installing ]] || ! "$venv/bin/pip" --version 2>/dev/null | grep -qF "$venv"; then
        python=$(find_python)
        "$python" -m venv --clear "$venv"
    fi
    echo "Installing into $venv from constraints.txt; this takes a few minutes, once."
    touch "$venv/.installing"
    "$venv/bin/python" -m pip install -qq --constraint "$root/constraints.txt" --editable "$root[dev]"
    "$venv/bin/python" -m compileall -q "$root/src" # as pip does for the libraries
    rm "$venv/.installing"
}

if ! is_installed; then
    (
        # Two first uses at once must not install over each other. macOS has no flock.
        if command -v flock >/dev/null; then flock 9; fi
        is_installed || is_usable || install >&2
        echo "$wanted" >"$stamp"
    ) 9<"$root/constraints.txt"
fi
