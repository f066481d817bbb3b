"""Figures of the neural SDEs: training, the learnt coefficients and the residuals."""

from collections.abc import Iterator
from functools import partial
from itertools import combinations

import numpy as np
from matplotlib.figure import Figure
from scipy.special import ndtri

from nsde_risk.engines.learners import ADAPTIVE, PAPER
from nsde_risk.learning.context import TrainingRecord
from nsde_risk.numerics.arrays import Floats
from nsde_risk.report.charts import drawing
from nsde_risk.report.charts.coefficient_charts import draw_coefficients
from nsde_risk.report.charts.drawing import ACCENT, GREY, INK, MODEL, Chart, xi
from nsde_risk.report.diagnostics.collect import Diagnostics
from nsde_risk.report.diagnostics.garch import TRADING_DAYS
from nsde_risk.report.diagnostics.residual_tests import NoiseCheck
from nsde_risk.report.diagnostics.sample_statistics import autocorrelation
from nsde_risk.report.inputs import ReportInputs

_AUTOCORRELATION_LAGS = 30


def charts(study: ReportInputs, diagnostics: Diagnostics) -> Iterator[Chart]:
    """Yield each learner's losses, and then the figures of the paper's model if there is one."""
    for learner, record in study.records.items():
        if len(record.summary):
            yield _loss_chart(learner, record)
    model = study.model
    if model is None:
        return
    yield Chart(
        "drift_diffusion",
        "Drift and diffusion of the primary factors",
        "The learnt coefficients, with both boundary conditions, at training days that cover the "
        "data. A ring is a day's noise of one size in every direction. Noise across a face "
        "vanishes on it, but only as the root of the distance, so close to one a whole day's step "
        "can reach it. The ring is then folded back, as a simulated step is.",
        partial(draw_coefficients, study, model),
    )
    if diagnostics.volatility:
        yield Chart(
            "index_volatility",
            "Index volatility: neural SDE and GARCH(1,1)",
            f"One-day forecasts, annualised over {TRADING_DAYS} trading days. Both models are "
            "fitted to the training days; the test window is shaded.",
            partial(_draw_volatility, study, diagnostics),
        )
    for name in study.featured:
        if name in diagnostics.noise:
            residuals = _named_residuals(diagnostics.noise[name], model.factors.primary)
            yield Chart(
                f"residual_qq_{study.file_names[name]}",
                f"Residuals against the normal law: {name}",
                "Training days. Scenarios draw these residuals, so fat tails here reach the VaR.",
                partial(_draw_quantiles, residuals),
            )
            yield Chart(
                f"residual_scatter_{study.file_names[name]}",
                f"Pairs of residuals: {name}",
                "A negative correlation of the index with the level of volatility is the leverage "
                "effect. Only the joint model takes it out of the residuals.",
                partial(_draw_scatter, residuals),
            )
            yield Chart(
                f"residual_autocorrelation_{study.file_names[name]}",
                f"Autocorrelation of residuals: {name}",
                "The band holds 95% of the values for white noise. Squares above it show "
                "volatility clustering that the model has missed.",
                partial(_draw_autocorrelation, residuals),
            )


def _loss_chart(learner: str, record: TrainingRecord) -> Chart:
    """Return the chart of one learner's losses, in the words that suit that learner."""
    likelihood = "negative log-likelihood per move"
    if learner == PAPER:
        return Chart(
            "losses",
            "Training and validation losses",
            "A network has learnt something only where its validation loss lies below that of "
            "constant coefficients.",
            partial(_draw_losses, record, "constant coefficients", likelihood),
        )
    if learner == ADAPTIVE:
        return Chart(
            "losses_adaptive",
            "Losses of the adaptive engine's networks",
            "Each corrects the filters, and validates on other months. The engine uses their "
            "average, and the training loss includes a penalty.",
            partial(_draw_losses, record, "filters alone", likelihood),
        )
    return Chart(
        f"losses_of_{learner}",
        f"Losses of the networks of {learner}",
        "A network has learnt something only where its validation loss lies below the dashed line.",
        partial(_draw_losses, record, "no network", "loss"),
    )


def _draw_losses(record: TrainingRecord, benchmark: str, unit: str) -> Figure:
    """Draw each network's losses by epoch. ``benchmark`` names the loss without any network."""
    count = len(record.summary)
    figure, axes = drawing.panels(count, columns=drawing.balanced_columns(count))
    for ax, (name, row) in zip(axes, record.summary.iterrows(), strict=True):
        curve = record.losses[record.losses["model"] == name]
        ax.plot(curve["epoch"], curve["train"], color=GREY, label="training")
        ax.plot(curve["epoch"], curve["val"], color=MODEL, label="validation")
        ax.axhline(row["constant_val"], color=INK, ls="--", label=f"validation, {benchmark}")
        ax.plot(row["best_epoch"], row["val"], "o", color=ACCENT, label="weights kept")
        ax.set(title=drawing.shorten(str(name)), xlabel="epoch", ylabel=unit)
        ax.locator_params(axis="x", integer=True)
    drawing.legend(figure)
    return figure


def _draw_volatility(study: ReportInputs, diagnostics: Diagnostics) -> Figure:
    """Draw the neural and the GARCH volatility through time, in a panel for each underlying."""
    count = len(diagnostics.volatility)
    figure, axes = drawing.panels(count, columns=1 if count < 4 else 2, height=1.9)
    for ax, (name, check) in zip(axes, diagnostics.volatility.items(), strict=True):
        series = check.series
        ax.plot(series["date"], 100 * series["garch"], color=GREY, lw=0.8, label="GARCH(1,1)")
        ax.plot(series["date"], 100 * series["neural"], color=MODEL, lw=0.8, label="neural SDE")
        ax.set(title=drawing.shorten(name), ylabel="volatility (% a year)", ylim=(0, None))
        drawing.date_axis(ax, study.test_start)
    drawing.legend(figure)
    return figure


def _named_residuals(check: NoiseCheck, primary: int) -> dict[str, Floats]:
    """Return the residuals of the index and of the first primary factors, by their symbols."""
    columns = check.residuals.to_numpy().T
    residuals = {"ln S": columns[0]}
    for factor in range(min(primary, drawing.MAX_SHOWN_FACTORS)):
        residuals[xi(factor)] = columns[1 + factor]
    return residuals


def _draw_quantiles(residuals: dict[str, Floats]) -> Figure:
    """Draw each series' sorted residuals against the quantiles of the standard normal law."""
    count = len(residuals)
    figure, axes = drawing.panels(count, columns=drawing.balanced_columns(count), height=2.2)
    for ax, (name, values) in zip(axes, residuals.items(), strict=True):
        normal = ndtri((np.arange(len(values)) + 0.5) / len(values))
        ends = normal[[0, -1]]
        ax.plot(ends, ends, color=INK, lw=0.8, label="standard normal")
        ax.plot(normal, np.sort(values), "o", ms=2.5, mew=0, color=MODEL, label="residuals")
        ax.set(title=name, xlabel="normal quantile", ylabel="residual (deviations)")
    drawing.legend(figure)
    return figure


def _draw_scatter(residuals: dict[str, Floats]) -> Figure:
    """Draw each pair of series against each other, with their correlation."""
    pairs = list(combinations(residuals, 2))
    figure, axes = drawing.panels(len(pairs))
    for ax, (first, second) in zip(axes, pairs, strict=True):
        drawing.dots(ax, residuals[first], residuals[second], MODEL)
        correlation = np.corrcoef(residuals[first], residuals[second])[0, 1]
        ax.set(xlabel=f"residual of {first} (deviations)", ylabel=f"residual of {second}")
        ax.set_title(f"correlation {correlation:z.2f}")
    return figure


def _draw_autocorrelation(residuals: dict[str, Floats]) -> Figure:
    """Draw the autocorrelation of each series and its squares, over white noise's 95% band."""
    count = len(residuals)
    figure, axes = drawing.panels(count, columns=drawing.balanced_columns(count), height=1.9)
    lags = np.arange(1, _AUTOCORRELATION_LAGS + 1)
    for ax, (name, values) in zip(axes, residuals.items(), strict=True):
        band = ndtri(0.975) / np.sqrt(len(values))
        of_values = autocorrelation(values, _AUTOCORRELATION_LAGS)
        of_squares = autocorrelation(values**2, _AUTOCORRELATION_LAGS)
        ax.axhspan(-band, band, color=INK, alpha=0.1, linewidth=0)
        ax.plot(lags, of_values, ".-", color=MODEL, label="residuals")
        ax.plot(lags, of_squares, "x-", ms=3, color=ACCENT, label="squares")
        ax.set(title=name, xlabel="lag (trading days)", ylabel="autocorrelation")
    drawing.legend(figure)
    return figure
