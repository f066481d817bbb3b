"""The figures as files, and one page that holds everything."""

import base64
import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from nsde_risk.report import sections
from nsde_risk.report.charts.drawing import Chart, render
from nsde_risk.report.diagnostics.collect import Diagnostics
from nsde_risk.report.headline import Headline, headlines
from nsde_risk.report.inputs import Study
from nsde_risk.report.pages import FigureFormat, write_file, write_page
from nsde_risk.study.runner import Progress

logger = logging.getLogger(__name__)


def early_figures(study: Study) -> dict[str, bytes]:
    """By name, the figures that need not wait for the diagnostics."""
    images = {}
    for chart in _charts(list(headlines(study)), sections.figures(study, Diagnostics())):
        with suppress(Exception):  # `write_report` tries again, and says why it failed
            images[chart.name] = render(chart, study.synthetic)
    return images


def write_report(
    study: Study,
    diagnostics: Diagnostics,
    folder: Path,
    progress: Progress | None = None,
    drawn: Mapping[str, bytes] | None = None,
    formats: Sequence[FigureFormat] = (),
) -> Path:
    """Write ``figures/*.png`` and then ``report.html``, each whole or not at all.

    A figure that cannot be drawn is logged and named on the page, and the rest go on.

    Args:
        drawn: from ``early_figures``.
        formats: in which each figure is written too.
    """
    illustrated = sections.figures(study, diagnostics)
    leads = list(headlines(study))
    charts = _charts(leads, illustrated)
    images, failures = {}, list(diagnostics.failures)
    for done, chart in enumerate(charts, start=1):
        try:
            image = (drawn or {}).get(chart.name) or render(chart, study.synthetic)
            others = {kind: render(chart, study.synthetic, kind) for kind in set(formats) - {"png"}}
        except Exception as error:
            failures.append(f"The figure {chart.name} could not be drawn: {error!r}")
            logger.warning("%s", failures[-1])
            logger.info("Its traceback:", exc_info=True)
        else:
            for kind, content in {"png": image, **others}.items():
                write_file(folder / "figures" / f"{chart.name}.{kind}", content)
            images[chart.name] = base64.b64encode(image).decode()
        if progress:
            progress("figures", done, len(charts))

    every = [
        *sections.results(study),
        sections.quality(study),
        sections.flags(study, failures),
        *illustrated,
        sections.parameters(study),
    ]
    write_page(
        folder / "report.html",
        "report.html.j2",
        title=_title(study),
        headlines=leads,
        synthetic=study.synthetic,
        facts=" ".join(_facts(study)),
        failures=len(failures),
        sections=[
            section for section in every if section.tables or section.remarks or section.charts
        ],
        images=images,
    )
    return folder / "report.html"


def _charts(leads: list[Headline], illustrated: list[sections.Section]) -> list[Chart]:
    return [lead.chart for lead in leads] + [c for section in illustrated for c in section.charts]


def _title(study: Study) -> str:
    names = ", ".join(study.featured[:4]) + (" and others" if len(study.featured) > 4 else "")
    if not (runs := study.forecasts):
        return f"Factors of {names}"
    first, last = min(run.dates[0] for run in runs), max(run.dates[-1] for run in runs)
    return f"VaR backtest of {names}, {first} to {last}"


def _facts(study: Study) -> Iterator[str]:
    factors, training = study.factors, study.training.values()
    first, last = min(h.dates[0] for h in training), max(h.dates[-1] for h in training)
    yield f"Run: {study.title}."
    nodes = len(next(iter(training)).lattice)
    yield f"{', '.join(study.training)} on {nodes} nodes."
    if factors is None:
        yield f"The training days are {first} to {last}."
        return
    yield f"Primary factors: {', '.join(factors.kinds)}; secondary: {factors.secondary}."
    yield f"Model figures and diagnostics are of the paper's model, fitted on {first} to {last}."
