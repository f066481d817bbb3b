"""Figures of the neural SDEs: training, the learnt coefficients and the residuals."""

from collections.abc import Iterator
from functools import partial
from itertools import combinations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from scipy.special import ndtri

from nsde_risk.engines.learners import ADAPTIVE, PAPER
from nsde_risk.engines.nsde.boundary import Boundary
from nsde_risk.engines.nsde.model import MarketModel
from nsde_risk.learning.context import TrainingRecord
from nsde_risk.market.history import STEP
from nsde_risk.numerics.arrays import Floats
from nsde_risk.report.charts import drawing
from nsde_risk.report.charts.drawing import ACCENT, GREY, INK, MODEL, Chart, xi
from nsde_risk.report.charts.factor_charts import draw_region, vertices
from nsde_risk.report.diagnostics.collect import Diagnostics
from nsde_risk.report.diagnostics.garch import TRADING_DAYS
from nsde_risk.report.diagnostics.residual_tests import NoiseCheck
from nsde_risk.report.diagnostics.sample_statistics import autocorrelation
from nsde_risk.report.inputs import Study

_FIELD_CELLS = 14
"""Coefficients are shown at one training day in each occupied cell of a grid this wide."""
_LAGS = 30


def charts(study: Study, diagnostics: Diagnostics) -> Iterator[Chart]:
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
        partial(_fields, study, model),
    )
    if diagnostics.volatility:
        yield Chart(
            "index_volatility",
            "Index volatility: neural SDE and GARCH(1,1)",
            f"One-day forecasts, annualised over {TRADING_DAYS} trading days. Both models are "
            "fitted to the training days; the test window is shaded.",
            partial(_volatility, study, diagnostics),
        )
    size = 1 + min(model.factors.primary, 4)
    for name in study.featured:
        if check := diagnostics.noise.get(name):
            yield Chart(
                f"residual_qq_{study.safe[name]}",
                f"Residuals against the normal law: {name}",
                "Training days. Scenarios draw these residuals, so fat tails here reach the VaR.",
                partial(_quantiles, check, size),
            )
            yield Chart(
                f"residual_scatter_{study.safe[name]}",
                f"Pairs of residuals: {name}",
                "A negative correlation of the index with the level of volatility is the leverage "
                "effect. Only the joint model takes it out of the residuals.",
                partial(_scatter, check, size),
            )
            yield Chart(
                f"residual_autocorrelation_{study.safe[name]}",
                f"Autocorrelation of residuals: {name}",
                "The band holds 95% of the values for white noise. Squares above it show "
                "volatility clustering that the model has missed.",
                partial(_memory, check, size),
            )


def _loss_chart(learner: str, record: TrainingRecord) -> Chart:
    likelihood = "negative log-likelihood per move"
    if learner == PAPER:
        return Chart(
            "losses",
            "Training and validation losses",
            "A network has learnt something only where its validation loss lies below that of "
            "constant coefficients.",
            partial(_losses, record, "constant coefficients", likelihood),
        )
    if learner == ADAPTIVE:
        return Chart(
            "losses_adaptive",
            "Losses of the adaptive engine's networks",
            "Each corrects the filters, and validates on other months. The engine uses their "
            "average, and the training loss includes a penalty.",
            partial(_losses, record, "filters alone", likelihood),
        )
    return Chart(
        f"losses_of_{learner}",
        f"Losses of the networks of {learner}",
        "A network has learnt something only where its validation loss lies below the dashed line.",
        partial(_losses, record, "no network", "loss"),
    )


def _losses(record: TrainingRecord, without: str, unit: str) -> Figure:
    count = len(record.summary)
    figure, axes = drawing.panels(count, 4 if count == 4 else 3)
    for ax, (name, row) in zip(axes, record.summary.iterrows(), strict=True):
        curve = record.losses[record.losses["model"] == name]
        ax.plot(curve["epoch"], curve["train"], color=GREY, label="training")
        ax.plot(curve["epoch"], curve["val"], color=MODEL, label="validation")
        ax.axhline(row["constant_val"], color=INK, ls="--", label=f"validation, {without}")
        ax.plot(row["best_epoch"], row["val"], "o", color=ACCENT, label="weights kept")
        ax.set(
            title=drawing.short(str(name)),
            xlabel="epoch",
            ylabel=unit,
        )
        ax.locator_params(axis="x", integer=True)
    drawing.legend(figure)
    return figure


def _fields(study: Study, model: MarketModel) -> Figure:
    days_by_underlying = [model.conditions(history) for history in study.training.values()]
    fields = [
        model.coefficients(model.underlyings[0], each.day.factors, each)
        for each in days_by_underlying
    ]
    data = np.vstack([each.day.factors for each in days_by_underlying])
    inside = model.factors.polytope.distances(data).min(axis=1) > 0  # the days that train
    data = data[inside]
    drift, diffusion = (np.concatenate(parts)[inside] for parts in zip(*fields, strict=True))
    drift, covariance = drift[:, 1:] * STEP, diffusion[:, 1:] @ diffusion[:, 1:].mT * STEP
    if not (pairs := drawing.factor_pairs(min(model.factors.primary, 3))):
        figure, (left, right) = drawing.panels(2)
        order = np.argsort(data[:, 0])
        left.plot(data[order, 0], drift[order, 0], color=MODEL)
        left.set(title="Drift", xlabel=xi(0), ylabel="mean change in a day")
        right.plot(data[order, 0], np.sqrt(covariance[order, 0, 0]), color=MODEL)
        right.set(title="Diffusion", xlabel=xi(0), ylabel="standard deviation in a day")
        return figure

    figure, axes = drawing.panels(2 * len(pairs), 3, 3.8 if len(pairs) == 1 else 2.6)
    corners = vertices(model.factors.polytope)
    for pair, arrows, ellipses in zip(pairs, axes, axes[len(pairs) :], strict=False):
        flat, cell = data[:, pair], np.ptp(data[:, pair], axis=0) / _FIELD_CELLS
        days = np.unique(flat // cell, axis=0, return_index=True)[1]
        for ax in arrows, ellipses:
            drawing.dots(ax, flat[:, 0], flat[:, 1], "#bbbbbb", "training days")
            draw_region(ax, corners, pair, data)
        _arrows(arrows, flat[days], drift[days][:, pair], cell)
        _rings(ellipses, model.boundary, data[days], covariance[days], pair, cell)
    drawing.legend(figure)
    return figure


def _arrows(ax: Axes, points: Floats, drift: Floats, cell: Floats) -> None:
    longest = np.quantile(np.linalg.norm(drift / cell, axis=1), 0.9)
    days = float(f"{1.5 / max(longest, 1e-6):.1g}")
    ax.quiver(
        *points.T,
        *(days * drift).T,
        angles="xy",
        scale_units="xy",
        scale=1,
        color=MODEL,
        width=0.004,
        zorder=3,
    )
    ax.set_title(f"Daily drift, times {days:g}")


def _rings(
    ax: Axes,
    boundary: Boundary,
    points: Floats,
    covariance: Floats,
    pair: tuple[int, int],
    cell: Floats,
) -> None:
    """Around (T, d) points, the steps whose ``pair`` of factors trace the ellipse of a day."""
    shown = covariance[:, pair][:, :, pair]
    widths = np.sqrt(np.diagonal(shown, axis1=1, axis2=2)) / cell
    scale = min(float(f"{0.6 / np.quantile(widths.max(axis=1), 0.75):.1g}"), 1.0)
    angles = np.linspace(0, 2 * np.pi, 65)
    variances, directions = np.linalg.eigh(shown)
    whiten = directions / np.sqrt(np.maximum(variances, 1e-30))[:, None]
    # Any other factor takes its expected step, given these two.
    steps = scale * (covariance[:, :, pair] @ whiten @ [np.cos(angles), np.sin(angles)]).mT
    starts = np.repeat(points, len(angles), axis=0)
    ends = starts + steps.reshape(starts.shape)
    boundary.confine(starts, ends)
    rings = list(ends.reshape(steps.shape)[:, :, pair])
    ax.add_collection(LineCollection(rings, color=MODEL, linewidth=0.8, zorder=3), autolim=False)
    ax.set_title(f"Daily diffusion, at {scale:g} deviation")


def _volatility(study: Study, diagnostics: Diagnostics) -> Figure:
    count = len(diagnostics.volatility)
    figure, axes = drawing.panels(count, 1 if count < 4 else 2, 1.9)
    for ax, (name, check) in zip(axes, diagnostics.volatility.items(), strict=True):
        series = check.series
        ax.plot(series["date"], 100 * series["garch"], color=GREY, lw=0.8, label="GARCH(1,1)")
        ax.plot(series["date"], 100 * series["neural"], color=MODEL, lw=0.8, label="neural SDE")
        ax.set(title=drawing.short(name), ylabel="volatility (% a year)", ylim=(0, None))
        drawing.date_axis(ax, study.test_start)
    drawing.legend(figure)
    return figure


def _series(check: NoiseCheck, size: int) -> list[tuple[str, Floats]]:
    values = check.residuals.to_numpy().T
    return [(xi(i - 1) if i else "ln S", values[i]) for i in range(size)]


def _quantiles(check: NoiseCheck, size: int) -> Figure:
    figure, axes = drawing.panels(size, 4 if size == 4 else 3, 2.2)
    normal = ndtri((np.arange(len(check.residuals)) + 0.5) / len(check.residuals))
    for ax, (name, values) in zip(axes, _series(check, size), strict=True):
        ax.plot(normal[[0, -1]], normal[[0, -1]], color=INK, lw=0.8, label="standard normal")
        ax.plot(normal, np.sort(values), "o", ms=2.5, mew=0, color=MODEL, label="residuals")
        ax.set(title=name, xlabel="normal quantile", ylabel="residual (deviations)")
    drawing.legend(figure)
    return figure


def _scatter(check: NoiseCheck, size: int) -> Figure:
    pairs = list(combinations(_series(check, size), 2))
    figure, axes = drawing.panels(len(pairs))
    for ax, ((first, x), (second, y)) in zip(axes, pairs, strict=True):
        drawing.dots(ax, x, y, MODEL)
        ax.set(xlabel=f"residual of {first} (deviations)", ylabel=f"residual of {second}")
        ax.set_title(f"correlation {np.corrcoef(x, y)[0, 1]:z.2f}")
    return figure


def _memory(check: NoiseCheck, size: int) -> Figure:
    figure, axes = drawing.panels(size, 4 if size == 4 else 3, 1.9)
    lags, band = np.arange(1, _LAGS + 1), ndtri(0.975) / np.sqrt(len(check.residuals))
    for ax, (name, values) in zip(axes, _series(check, size), strict=True):
        ax.axhspan(-band, band, color=INK, alpha=0.1, linewidth=0)
        ax.plot(lags, autocorrelation(values, _LAGS), ".-", color=MODEL, label="residuals")
        ax.plot(lags, autocorrelation(values**2, _LAGS), "x-", ms=3, color=ACCENT, label="squares")
        ax.set(title=name, xlabel="lag (trading days)", ylabel="autocorrelation")
    drawing.legend(figure)
    return figure
