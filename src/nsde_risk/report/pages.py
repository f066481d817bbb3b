"""Fill a template, and write a file whole or not at all."""

from pathlib import Path
from typing import Literal

from jinja2 import Environment, PackageLoader, StrictUndefined

from nsde_risk.io.tables.staging import staged

FigureFormat = Literal["png", "pdf", "svg"]


def write_page(path: Path, template: str, **content: object) -> None:
    """Fill one of this package's templates, escaping all text."""
    templates = Environment(
        loader=PackageLoader("nsde_risk.report", "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = templates.get_template(template).render(content)
    # A file name that is not valid text can reach a parameter or a warning.
    write_file(path, page.encode(errors="replace"))


def write_file(path: Path, content: bytes) -> None:
    """Write a file so that a failure leaves no part of it."""
    with staged(path.parent, path.name) as scratch:
        (scratch / path.name).write_bytes(content)
