"""The manual's links lead somewhere, and no page or picture is left out."""

import json
import re

import pytest

import nsde_risk
from tests.app.helpers import ROOT

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md")), *sorted(ROOT.glob("examples/*.ipynb"))]


def prose(page):
    text = page.read_text("utf-8")
    if page.suffix == ".ipynb":
        cells = json.loads(text)["cells"]
        text = "\n".join("".join(c["source"]) for c in cells if c["cell_type"] == "markdown")
    return re.sub(r"```.*?```", "", text, flags=re.DOTALL)


def links(page):
    """The file and the anchor of each link inside the project."""
    for target in re.findall(r"\]\(([^)\s]+)\)", prose(page)):
        if "://" not in target:
            path, _, anchor = target.partition("#")
            yield (page.parent / path).resolve() if path else page, anchor


def anchors(page):
    """As GitHub spells them."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize(
    "page", [*PAGES, ROOT / "CONTRIBUTING.md"], ids=lambda page: str(page.relative_to(ROOT))
)
def test_links_and_anchors_resolve(page):
    for file, anchor in links(page):
        assert file.exists() and file.is_relative_to(ROOT), file
        assert not anchor or anchor in anchors(file), f"{file}#{anchor}"


def test_the_index_lists_every_page():
    index = DOCS / "README.md"
    assert set(PAGES[1:]) - {index} <= {file for file, _ in links(index)}


def test_the_api_reference_lists_every_public_name():
    listed = re.findall(r"^- \[`(\w+)`\]", prose(DOCS / "reference" / "api.md"), re.MULTILINE)
    assert set(nsde_risk.__all__) <= set(listed)


def test_every_picture_is_shown():
    assert set((DOCS / "images").iterdir()) <= {file for page in PAGES for file, _ in links(page)}


def test_the_code_names_only_pages_that_exist():
    for folder in ("src", "conf", "benchmarks", "scripts"):
        for file in (ROOT / folder).rglob("*"):
            if file.suffix in (".py", ".txt", ".yaml", ".j2") and ".egg-info" not in str(file):
                for name in re.findall(r"\bdocs/[\w/-]+\.md", file.read_text("utf-8")):
                    assert (ROOT / name).exists(), f"{file} names {name}"
