"""MkDocs hooks that make a site of pages which are written to be read in the repository.

The pages link to files outside ``docs/``, and write formulas as GitHub does. So each linked file
gets a page of its own, and formulas become MathML, which a browser draws with no script.
"""

import html
import json
import os
import re
from collections.abc import Iterator
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel
from mkdocs.structure.pages import Page
from pymdownx.slugs import slugify

ROOT = Path(__file__).resolve().parents[2]
DOCS = ROOT / "docs"
REPOSITORY = DOCS / "repository"
"""Where the site shows the files from outside ``docs/``. No such folder is on disk."""

CODE_OR_LINK = re.compile(r"```.*?```|\]\((?P<path>[^)\s#:]+)(?P<anchor>#[^)\s]*)?\)", re.DOTALL)
"""A block of code, which is left alone, or a link to a file."""
MATH_BLOCK = re.compile(r"^```math\n(.*?)\n```$", re.DOTALL | re.MULTILINE)
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
FUNCTION_NAME = re.compile(r"<mi>(ln|exp)</mi>")
API_ENTRY = re.compile(r"^- \[`\w+`\]\((?:\.\./)+src/([\w/]+)\.py\).*(?:\n  .*)*", re.MULTILINE)
"""An item of the API page, which names an object and links to the module that defines it."""
API_PAGE = "reference/api.md"
LANGUAGES = {".py": "python", ".yaml": "yaml", ".yml": "yaml", ".toml": "toml"}


def on_config(config: MkDocsConfig) -> None:
    """Take the menu from the index, and spell anchors as GitHub does."""
    sections: dict[str, list[str]] = {}
    index = DOCS / "README.md"
    targets = _targets(index.read_text("utf-8"), index)
    for target in dict.fromkeys(targets):
        if target.is_relative_to(DOCS) and target.suffix == ".md":
            page = target.relative_to(DOCS)
            title = page.parent.name.capitalize()
            sections.setdefault(title, []).append(page.as_posix())
    config.nav = [index.name, *({title: pages} for title, pages in sections.items())]
    config.mdx_configs["toc"]["slugify"] = slugify(case="lower")


def on_files(files: Files, config: MkDocsConfig) -> None:
    """Add a page for each linked file outside ``docs/``. MkDocs reports one that is missing."""
    waiting = [DOCS / file.src_uri for file in files.documentation_pages()]
    seen = set(waiting)
    while waiting:
        source = waiting.pop()
        text = _as_markdown(source)
        for target in _targets(text, source):
            is_outside = target.is_relative_to(ROOT) and not target.is_relative_to(DOCS)
            if is_outside and target.exists() and target not in seen:
                seen.add(target)
                waiting.append(target)
        if not source.is_relative_to(DOCS):
            name = _site_path(source).relative_to(DOCS).as_posix()
            content = _relinked(text, source)
            hidden = InclusionLevel.NOT_IN_NAV
            files.append(File.generated(config, name, content=content, inclusion=hidden))


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """Rewrite what only GitHub understands, and put the docstrings on the API page."""
    source = DOCS / page.file.src_uri
    if page.file.src_uri == API_PAGE:
        markdown = API_ENTRY.sub(_docstring_directive, markdown)
    if source.is_relative_to(REPOSITORY):
        page.meta["search"] = {"exclude": not source.stem.isupper()}
    else:
        markdown = _relinked(markdown, source)
    return MATH_BLOCK.sub(r"$$\n\1\n$$", markdown)


def on_page_content(content: str, **_: object) -> str:
    """Turn the formulas that the extension arithmatex has marked into MathML."""
    return FORMULA.sub(_mathml, content)


def _mathml(formula: re.Match[str]) -> str:
    """Return a match of ``FORMULA`` with its LaTeX replaced by MathML."""
    tag = formula[1]
    latex = html.unescape(formula[2])
    mathml = convert(latex, display="block" if tag == "div" else "inline")
    # As an operator, the name is set apart from its argument.
    mathml = FUNCTION_NAME.sub(r'<mo lspace="0.17em" rspace="0.17em">\1</mo>', mathml)
    return f'<{tag} class="arithmatex">{mathml}</{tag}>'


def _docstring_directive(entry: re.Match[str]) -> str:
    """Return the mkdocstrings directive that shows the object in a match of ``API_ENTRY``."""
    name = entry[0].split("`")[1]
    module = entry[1].replace("/", ".")
    return f"::: {module}.{name}\n"


def _targets(text: str, source: Path) -> Iterator[Path]:
    """Yield the files and folders that the text of ``source`` links to."""
    for found in CODE_OR_LINK.finditer(text):
        if found["path"]:
            yield (source.parent / found["path"]).resolve()


def _site_path(file: Path) -> Path:
    """Return where the site has a file, as if all its pages were in ``docs/``."""
    if file.is_relative_to(DOCS) or not file.is_relative_to(ROOT):
        return file
    # MkDocs leaves out names that begin with a dot.
    parts = [part.lstrip(".") for part in file.relative_to(ROOT).parts]
    name = "/".join(parts).removesuffix(".md")
    return REPOSITORY / f"{name}.md"


def _relinked(text: str, source: Path) -> str:
    """Return the text of ``source``, with each link leading to its file's place in the site."""

    def relink(found: re.Match[str]) -> str:
        if not found["path"]:
            return found[0]
        target = (source.parent / found["path"]).resolve()
        path = Path(os.path.relpath(_site_path(target), _site_path(source).parent))
        return f"]({path.as_posix()}{found['anchor'] or ''})"

    return CODE_OR_LINK.sub(relink, text)


def _as_markdown(source: Path) -> str:
    """Return a page, a notebook, a folder's list of names or any other file, as Markdown."""
    title = f"# `{source.relative_to(ROOT).as_posix()}`\n\n"
    if source.is_dir():
        names = sorted(each.name for each in source.iterdir() if each.name != "__pycache__")
        return title + _fenced("\n".join(names), "text")
    text = source.read_text("utf-8")
    if source.suffix == ".md":
        return text
    if source.suffix == ".ipynb":
        return "\n\n".join(_cell_as_markdown(cell) for cell in json.loads(text)["cells"])
    return title + _fenced(text, LANGUAGES.get(source.suffix, "text"))


def _cell_as_markdown(cell: dict) -> str:
    """Return a notebook's cell as Markdown, without its output."""
    text = "".join(cell["source"])
    return text if cell["cell_type"] == "markdown" else _fenced(text, "python")


def _fenced(text: str, language: str) -> str:
    """Return text as a fenced block of Markdown code."""
    return f"```{language}\n{text.rstrip()}\n```\n"
