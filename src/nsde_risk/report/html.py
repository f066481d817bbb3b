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
from nsde_risk.report.inputs import ReportInputs
from nsde_risk.report.pages import FigureFormat, write_file, write_page
from nsde_risk.study.runner import Progress

logger = logging.getLogger(__name__)

_NAMES_IN_TITLE = 4


def early_figures(study: ReportInputs) -> dict[str, bytes]:
    """Draw the figures that need not wait for the diagnostics, and return each PNG by name."""
    images = {}
    for chart in _all_charts(
        list(headlines(study)), sections.figure_sections(study, Diagnostics())
    ):
        with suppress(Exception):  # `write_report` tries again, and says why it failed
            images[chart.name] = render(chart, study.synthetic)
    return images


def write_report(
    study: ReportInputs,
    diagnostics: Diagnostics,
    folder: Path,
    progress: Progress | None = None,
    drawn: Mapping[str, bytes] | None = None,
    formats: Sequence[FigureFormat] = (),
) -> Path:
    """Write ``figures/*.png`` and then ``report.html``, each whole or not at all.

    A figure that cannot be drawn is logged and named on the page, and the rest go on.

    Args:
        drawn: the figures that ``early_figures`` has drawn already.
        formats: those in which each figure is written besides PNG.
    """
    figure_sections = sections.figure_sections(study, diagnostics)
    openings = list(headlines(study))
    charts = _all_charts(openings, figure_sections)
    images = {}
    failures = list(diagnostics.failures)
    for done, chart in enumerate(charts, start=1):
        try:
            files = _render_formats(chart, study.synthetic, formats, (drawn or {}).get(chart.name))
        except Exception as error:
            failures.append(f"The figure {chart.name} could not be drawn: {error!r}")
            logger.warning("%s", failures[-1])
            logger.info("Its traceback:", exc_info=True)
        else:
            for kind, content in files.items():
                write_file(folder / "figures" / f"{chart.name}.{kind}", content)
            images[chart.name] = base64.b64encode(files["png"]).decode()
        if progress:
            progress("figures", done, len(charts))

    all_sections = [
        *sections.result_sections(study),
        sections.quality_section(study),
        sections.flag_section(study, failures),
        *figure_sections,
        sections.parameter_section(study),
    ]
    path = folder / "report.html"
    write_page(
        path,
        "report.html.j2",
        title=_title(study),
        headlines=openings,
        synthetic=study.synthetic,
        facts=" ".join(_facts(study)),
        failures=len(failures),
        sections=[section for section in all_sections if not section.is_empty],
        images=images,
    )
    return path


def _all_charts(
    openings: list[Headline], figure_sections: list[sections.ReportSection]
) -> list[Chart]:
    charts = [headline.chart for headline in openings]
    for section in figure_sections:
        charts += section.charts
    return charts


def _render_formats(
    chart: Chart, synthetic: bool, formats: Sequence[FigureFormat], png: bytes | None
) -> dict[str, bytes]:
    """Return the chart as PNG and in the other formats. ``png`` is used if it is drawn already."""
    files = {"png": png or render(chart, synthetic)}
    for kind in formats:
        if kind not in files:
            files[kind] = render(chart, synthetic, kind)
    return files


def _title(study: ReportInputs) -> str:
    """Name the underlyings, and the dates of the backtest if there was one."""
    names = ", ".join(study.featured[:_NAMES_IN_TITLE])
    if len(study.featured) > _NAMES_IN_TITLE:
        names += " and others"
    if not study.forecasts:
        return f"Factors of {names}"
    first = min(run.dates[0] for run in study.forecasts)
    last = max(run.dates[-1] for run in study.forecasts)
    return f"VaR backtest of {names}, {first} to {last}"


def _facts(study: ReportInputs) -> Iterator[str]:
    """Yield the sentences that say which run, data and model the page is about."""
    histories = list(study.training.values())
    first = min(history.dates[0] for history in histories)
    last = max(history.dates[-1] for history in histories)
    yield f"Run: {study.title}."
    yield f"{', '.join(study.training)} on {len(histories[0].lattice)} nodes."
    factors = study.factors
    if factors is None:
        yield f"The training days are {first} to {last}."
        return
    yield f"Primary factors: {', '.join(factors.kinds)}; secondary: {factors.secondary}."
    yield f"Model figures and diagnostics are of the paper's model, fitted on {first} to {last}."
