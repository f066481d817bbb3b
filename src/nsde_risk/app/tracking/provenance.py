"""Where the running copy of the product comes from: its machine, version and git commit."""

import json
import socket
import subprocess
from importlib.metadata import distribution, version
from pathlib import Path
from typing import Any

from nsde_risk.app.config.defaults import as_text
from nsde_risk.app.config.locations import checkout
from nsde_risk.app.tracking.store import COMMIT_TAG, HOST_TAG


def provenance_tags() -> dict[str, str]:
    """Return a run's tags for the host, the product's version, and its commit if that is known."""
    tags = {HOST_TAG: socket.gethostname(), "nsde_risk.version": version("nsde-risk")}
    root = checkout()
    if root:
        commit = _git(root, "rev-parse", "HEAD")
        if commit:
            has_edits = bool(_git(root, "status", "--porcelain"))
            tags["mlflow.source.git.dirty"] = as_text(has_edits)
    else:
        commit = _installed_from().get("vcs_info", {}).get("commit_id")
    if commit:
        tags[COMMIT_TAG] = commit
    return tags


def pip_requirement() -> str:
    """Return the requirement by which a logged model installs this package.

    It gives the package's origin if it can: the bare name on a public index may be somebody else's.
    """
    origin = _installed_from()
    if not origin:
        return f"nsde-risk=={version('nsde-risk')}"
    vcs = origin.get("vcs_info")
    if vcs:
        return f"nsde-risk @ {vcs['vcs']}+{origin['url']}@{vcs['commit_id']}"
    return f"nsde-risk @ {origin['url']}"


def _installed_from() -> Any:
    """Return pip's record of the folder, file or git URL that it installed; empty for an index."""
    return json.loads(distribution("nsde-risk").read_text("direct_url.json") or "{}")


def _git(root: Path, *arguments: str) -> str:
    """Return git's output, or an empty text without git or outside a repository."""
    command = ["git", "--no-optional-locks", "-C", str(root), *arguments]
    try:
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()
    except (OSError, subprocess.CalledProcessError):
        return ""
