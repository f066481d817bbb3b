"""The quotes and prices of each underlying: in the caller's market, or else in the saved model."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from nsde_risk.api.market_warnings import join_names
from nsde_risk.errors import InputError
from nsde_risk.io.pieces import PieceRunner
from nsde_risk.io.quotes.history import QuoteHistory
from nsde_risk.io.quotes.prices import read_market
from nsde_risk.io.quotes.settings import ReadSettings
from nsde_risk.io.tables.sources import Source
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.numerics.arrays import Dates


class _MarketContents(NamedTuple):
    """The option quotes and the plain prices of a market, for all its underlyings and dates."""

    quotes: QuoteHistory
    prices: pd.DataFrame


@dataclass(frozen=True, eq=False)
class MarketInput:
    """The argument ``market``, which is read on first use and then parted by underlying.

    Attributes:
        source: the caller's files or data frames; None if there are none.
        saved_histories: the model's, which stand in for the underlyings that ``source`` lacks.
        date: the valuation day, if the caller chose one. Later rows are left out.
    """

    source: Source | None
    settings: ReadSettings
    work: PieceRunner
    saved_histories: Mapping[str, SurfaceHistory]
    date: np.datetime64 | None

    @cached_property
    def quotes(self) -> dict[str, QuoteHistory]:
        """The option quotes of each underlying that has any up to ``date``."""
        if self.source is None:
            return {}
        all_quotes = self._contents.quotes
        all_quotes = replace(all_quotes, quality=all_quotes.quality[:0])
        # One pass parts the surfaces, however many underlyings there are.
        surfaces_by_name = dict(list(all_quotes.surfaces.groupby("underlying")))
        quotes_by_name = {}
        for name in all_quotes.underlyings:
            surfaces = surfaces_by_name.get(name, all_quotes.surfaces[:0])
            quotes = replace(all_quotes, surfaces=surfaces).of([name])
            if self.date is None:
                quotes_by_name[name] = quotes
            elif quotes.dates[0] <= self.date:
                quotes_by_name[name] = quotes.until(self.date, "date")
        return quotes_by_name

    @cached_property
    def prices(self) -> dict[str, pd.DataFrame]:
        """The rows of plain prices of each underlying that has any up to ``date``."""
        if self.source is None:
            return {}
        prices = self._contents.prices
        if self.date is not None:
            prices = prices[prices["date"] <= self.date]
        return dict(list(prices.groupby("underlying")))

    def has_only_prices(self, name: str) -> bool:
        """Tell whether an underlying has prices, but no options in the market or in the model."""
        has_options = name in self.quotes or name in self.saved_histories
        return name in self.prices and not has_options

    def quoted_dates(self, name: str) -> Dates:
        """Return the days of an underlying's quotes, else of its saved history or its prices."""
        if name in self.quotes:
            return self.quotes[name].dates
        if name in self.saved_histories:
            return self.saved_histories[name].dates
        return self.prices[name]["date"].to_numpy("datetime64[D]")

    def reading_findings(self) -> pd.DataFrame:
        """Return the rows of the quality table that come from reading ``source`` up to ``date``."""
        findings = self._contents.quotes.quality
        if self.date is None:
            return findings
        # A finding about a whole file has no date, and stays.
        is_later = pd.to_datetime(findings["date"]) > self.date
        return findings[~is_later]

    def check_proxies(self, proxies: Collection[str]) -> None:
        """Refuse a proxy that is neither in the market nor in the model."""
        known = {*self.quotes, *self.prices, *self.saved_histories}
        unknown = sorted(set(proxies) - known)
        if unknown:
            raise InputError(
                f"proxies names {unknown[0]}, which is neither in the market nor in the model. "
                f"They have {join_names(sorted(known))}."
            )

    def check_underlyings(self, names: Sequence[str]) -> None:
        """Refuse underlyings that the market lacks, or without a market those that the model lacks.

        A market that has some of ``names`` may lack others, if their saved histories have ``date``.
        """
        saved = self.saved_histories
        if self.source is None:
            missing = [name for name in names if name not in saved]
            if missing:
                raise InputError(f"The model has no history of {join_names(missing)}: give market.")
            return
        missing = [name for name in names if not self._is_in_market(name)]
        if len(missing) < len(names) and self.date is not None:
            saved_on_date = {name for name in saved if self.date in saved[name].dates}
            missing = [name for name in missing if name not in saved_on_date]
        if missing:
            raise InputError(self._why_missing(missing))

    @cached_property
    def _contents(self) -> _MarketContents:
        assert self.source is not None
        quotes, prices = read_market(self.source, self.settings, self.work)
        return _MarketContents(quotes.named(self.saved_histories), prices)

    def _is_in_market(self, name: str) -> bool:
        return name in self.quotes or self.has_only_prices(name)

    def _why_missing(self, missing: list[str]) -> str:
        """Say that the quotes of these underlyings begin after ``date``, or that there are none."""
        all_quotes, all_prices = self._contents
        later_quotes = all_quotes.of(missing)
        if later_quotes.underlyings and self.date is not None:
            return (
                f"date ({self.date}) is before the first day of the data "
                f"({later_quotes.dates[0]}) for {join_names(later_quotes.underlyings)}."
            )
        others = sorted({*all_quotes.underlyings, *all_prices["underlying"]} - set(missing))
        return f"The market has no quotes of {join_names(missing)}, only of {join_names(others)}."
