"""The risk of a user's book, from a saved model."""

import logging
from collections.abc import Iterator, Mapping
from numbers import Real
from pathlib import Path

from threadpoolctl import threadpool_limits

from nsde_risk.api.arguments import Keys, as_model, whole
from nsde_risk.api.market import current_market, training_days
from nsde_risk.data import limits
from nsde_risk.data.history import SurfaceHistory
from nsde_risk.errors import InputError
from nsde_risk.risk.books.aggregation import book_risk
from nsde_risk.risk.books.exposure import Exposure, horizon_date
from nsde_risk.risk.books.holdings import holdings
from nsde_risk.risk.books.reader import read_book
from nsde_risk.risk.books.result import BookRisk, Forecast
from nsde_risk.risk.measures import check_scenarios
from nsde_risk.scenarios.engine import Training
from nsde_risk.store.model import SavedModel
from nsde_risk.tables.columns import Spelling
from nsde_risk.tables.sources import Source
from nsde_risk.validation import updated

logger = logging.getLogger(__name__)


def value_at_risk(
    model: SavedModel | str | Path,
    book: Source,
    market: Source | None = None,
    *,
    date: object = None,
    horizon: int = 1,
    level: float = 0.99,
    engine: str = "nsde_adaptive",
    scenarios: int | None = None,
    seed: int | None = None,
    dataset: Keys = None,
    day_first: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> BookRisk:
    """Value a book and give its VaR and ES, with no retraining.

    Args:
        model: a fitted model, its folder, or a run folder.
        book: positions, as a data frame or a file; ``"example"`` is a made-up book.
        market: surfaces or chains, which replace the saved history from their first day on.
        date: the day of the valuation; by default the last one. Nothing later is used.
        horizon: in trading days.
        level: of both VaR and ES.
        scenarios, seed: by default the model's. Historical engines use neither.
        dataset: ``dataset.*`` keys for reading ``market``, over those saved with the model.
        day_first, decimal, encoding, sheet: settle a book that can be read in two ways.

    Raises:
        InputError: naming the argument, or the file and row, that cannot be used.
    """
    saved = as_model(model)
    horizon = whole(horizon, "horizon", 1, limits.MAX_HORIZON)
    seed = whole(saved.seed if seed is None else seed, "seed", 0)
    count = whole(saved.scenarios if scenarios is None else scenarios, "scenarios", 1)
    limits.check_scenarios(count, "scenarios")
    if not isinstance(level, Real):
        raise InputError(f"level must be a number such as 0.99, not {level!r}.")
    updated([saved.read_settings, saved.prepare_settings], dataset, "dataset")  # before any reading
    unfitted = saved.engine(engine)
    uses_model = unfitted.uses_model
    check_scenarios(count if uses_model else limits.MAX_SCENARIOS, level)

    held = read_book(book, Spelling(day_first, decimal, encoding, sheet, prefix=""))
    limits.check_book(len(held.positions), len(held.sub_books()[0]), count)
    known = saved.model.underlyings if uses_model else tuple(saved.histories)
    problem = f"is not an underlying of the model, which has {', '.join(known)}."
    held.refuse(~held.positions["underlying"].isin(known), "underlying", problem)
    current = current_market(saved, held.underlyings, market, date, dataset)
    problem = f"has expired: the book is valued at the close of {current.date}."
    held.refuse(held.positions["expiry"] <= current.date, "expiry", problem)

    warnings = [*current.warnings, *_missing_curves(current.histories)]
    if not getattr(unfitted, "anchor", True):
        warnings.append(
            f"{engine} was saved with anchor=false, so the error of its fit to today's surface "
            "counts as P&L. Choose another engine, or a run that anchors."
        )

    forecast = Forecast(
        date=str(current.date),
        horizon=horizon,
        horizon_date=str(horizon_date(current.date, horizon)),
        level=float(level),
        engine=engine,
        seed=seed,
        train_end=str(saved.model.train_end),
        synthetic=saved.synthetic,
    )
    exposures = {}
    # One thread, as in a backtest, so that the numbers do not depend on the machine's cores.
    with threadpool_limits(1, user_api="blas"):
        for name, history in current.histories.items():
            days = training_days(saved, history) if uses_model else history
            fitted = saved.engine(engine)
            fitted.fit(Training(days, saved.model, count, seed))
            exposures[name] = Exposure(holdings(held, name), history, fitted, horizon)
        risk = book_risk(held, exposures, forecast, current.quality, warnings)
    for warning in risk.warnings:
        logger.warning("%s", warning)
    return risk


def _missing_curves(histories: Mapping[str, SurfaceHistory]) -> Iterator[str]:
    """Preparation sets what it lacks to zero, which a backtest hardly feels but a value does."""
    for name, history in histories.items():
        curves = {"carry": history.carry[-1], "interest rate": history.rate[-1]}
        if zero := [what for what, curve in curves.items() if not curve.any()]:
            yield (
                f"{name} is valued with zero {' and zero '.join(zero)}. If the market's differ, "
                "values and forwards are off: give a market with forward and rate columns, or "
                "with dataset.forward_curve and dataset.zero_curve."
            )
