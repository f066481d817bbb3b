"""The warnings that say why a book's value or its VaR may be less sound than it looks."""

from collections.abc import Collection, Iterator

import numpy as np
import pandas as pd

from nsde_risk.api.engines import short_history_warnings
from nsde_risk.api.market import CurrentMarket
from nsde_risk.api.market_warnings import curve_warnings, join_names
from nsde_risk.engines.learners import TrainedEngine
from nsde_risk.engines.protocols import Anchors, Engine
from nsde_risk.engines.schedule.listing import overlooked
from nsde_risk.engines.schedule.missing import coming_event_warnings, past_event_warnings
from nsde_risk.io.books.reader import Book
from nsde_risk.risk.books.result_parts import ForecastDetails


def valuation_warnings(
    market: CurrentMarket, book: Book, proxied: Collection[str]
) -> Iterator[str]:
    """Warn of what the market lacks, and of ``proxied`` underlyings that are not held."""
    histories = market.histories
    unused_proxies = sorted(set(proxied) - set(histories))
    if unused_proxies:
        yield f"proxies names {join_names(unused_proxies)}, which the book does not hold."
    for name in market.prices_only:
        yield f"{name} has only prices, so its realised volatility scales its scenarios."

    # Curves are nothing to a share, so they are missed only where there is something else.
    positions = book.positions
    derivatives = positions[positions["type"] != "underlying"]
    shares_only = set(market.prices_only) - set(derivatives["underlying"])
    yield from curve_warnings(histories[name] for name in histories if name not in shares_only)


def scenario_warnings(
    market: CurrentMarket, forecast: ForecastDetails, schedule: pd.DataFrame, engine: Engine
) -> Iterator[str]:
    """Warn of events that the engine ignores or the calendar lacks, and of short histories.

    Args:
        schedule: the events and closures within the horizon.
    """
    ignored = overlooked(schedule, engine)
    if ignored:
        yield (
            f"{forecast.engine} takes {ignored} for an ordinary day, so the VaR is too low. Use "
            "engine=nsde_adaptive."
        )
    for name, history in market.own_histories.items():
        if name not in market.prices_only:
            yield from past_event_warnings(history, "events")
            yield from coming_event_warnings(history, "events")
    yield from short_history_warnings(market.histories, forecast.horizon, forecast.level)

    end = np.datetime64(forecast.horizon_date)
    for history in market.histories.values():
        if history.calendar and not history.calendar.knows(end):
            yield (
                f"The holidays of {history.calendar.name} are not known up to {end}, so "
                "weekdays stand in. Upgrade exchange-calendars."
            )


def engine_warnings(
    trained: TrainedEngine, forecast: ForecastDetails, is_model_synthetic: bool
) -> Iterator[str]:
    """Warn of an engine that was trained or set up in a way that does not suit a real book."""
    if is_model_synthetic and trained.learned and not forecast.synthetic:
        yield (
            f"The networks of {forecast.engine} were trained on a synthetic market. Train on "
            "real data, or compare with engine=fhs_iv."
        )
    engine = trained.spec.build()
    if isinstance(engine, Anchors) and not engine.anchor:
        yield (
            f"{forecast.engine} was saved with anchor=false, so the error of its fit to "
            "today's surface counts as P&L. Choose another engine, or a run that anchors."
        )
