"""Quotes of any length of time: surfaces in one frame, and chains in parts that load on demand."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from nsde_risk.errors import InputError
from nsde_risk.io.contracts.listings import OptionStyle, usual_style
from nsde_risk.io.contracts.names import as_known
from nsde_risk.io.quotes.schema import Quotes
from nsde_risk.numerics.arrays import Dates


@dataclass(frozen=True, eq=False)
class ChainPart:
    """Some whole days of one underlying's chains.

    Attributes:
        listed: by option root, its dates in order. Quotes of other roots or later dates, which
            ``frame`` may give too, do not belong to the part.
        rows: how many quotes ``frame`` gives.
        content: tells those quotes from any others, for a cache's key.
        frame: loads the quotes.
    """

    underlying: str
    listed: Mapping[str, Dates]
    rows: int
    content: object
    frame: Callable[[], pd.DataFrame]

    @cached_property
    def dates(self) -> Dates:
        """The days on which any of its roots is quoted, in order."""
        return np.unique(np.concatenate(list(self.listed.values())))

    def load(self) -> pd.DataFrame:
        """Return the part's quotes, with the ``CHAIN_COLUMNS`` that preparation needs."""
        quotes = self.frame()
        belongs = quotes.root.isin(list(self.listed)) & (quotes.date <= self.dates[-1])
        return quotes if belongs.all() else quotes[belongs]

    def until(self, end: np.datetime64) -> "ChainPart":
        """Return the part without the days after ``end``, which is not before its first."""
        listed = {root: dates[dates <= end] for root, dates in self.listed.items()}
        return replace(self, listed={root: dates for root, dates in listed.items() if len(dates)})


def listed_dates(quotes: pd.DataFrame) -> dict[str, Dates]:
    """Return the dates of each option root in one underlying's chains, in order."""
    dates = quotes.groupby("root").date.unique()
    return {str(root): np.sort(np.asarray(days, "datetime64[D]")) for root, days in dates.items()}


@dataclass(frozen=True, eq=False)
class QuoteHistory:
    """Quotes with the fields of ``Quotes``, except that the chains are in parts.

    Each underlying's parts are in order of date.
    """

    surfaces: pd.DataFrame
    chains: Sequence[ChainPart]
    quality: pd.DataFrame
    styles: Mapping[str, OptionStyle]
    max_repair: float

    @classmethod
    def from_quotes(cls, quotes: "Quotes | QuoteHistory") -> "QuoteHistory":
        """Return quotes as a history. A frame of chains becomes one part for each underlying."""
        if isinstance(quotes, QuoteHistory):
            return quotes
        parts = [
            ChainPart(str(name), listed_dates(frame), len(frame), frame, frame.copy)
            for name, frame in quotes.chains.groupby("underlying")
        ]
        return cls(quotes.surfaces, parts, quotes.quality, quotes.styles, quotes.max_repair)

    def style(self, underlying: str) -> OptionStyle:
        """Return the kind of an underlying's options: as read, else as is usual for its name."""
        return self.styles.get(underlying, OptionStyle()).otherwise(usual_style(underlying))

    @property
    def underlyings(self) -> list[str]:
        """The names in the surfaces and the chains, in order."""
        in_chains = {part.underlying for part in self.chains}
        return sorted(in_chains.union(self.surfaces["underlying"].unique()))

    @property
    def dates(self) -> Dates:
        """The distinct days with a quote, in order."""
        surfaces = np.asarray(self.surfaces["date"].unique(), "datetime64[D]")
        return np.unique(np.concatenate([surfaces, *(part.dates for part in self.chains)]))

    def of(self, names: Collection[str]) -> "QuoteHistory":
        """Return the quotes of these underlyings alone."""
        surfaces = self.surfaces[self.surfaces["underlying"].isin(names)]
        chains = [part for part in self.chains if part.underlying in names]
        return replace(self, surfaces=surfaces, chains=chains)

    def named(self, known: Collection[str]) -> "QuoteHistory":
        """Return the quotes with chains renamed where ``known`` calls an underlying by a root."""
        pairs = sorted({(part.underlying, root) for part in self.chains for root in part.listed})
        frame = pd.DataFrame(pairs, columns=["underlying", "root"])
        names = dict(zip(pairs, as_known(frame.underlying, frame.root, known), strict=True))
        chains = []
        for part in self.chains:
            by_name: dict[str, dict[str, Dates]] = {}
            for root, dates in part.listed.items():
                by_name.setdefault(names[part.underlying, root], {})[root] = dates
            for name, listed in by_name.items():
                chains.append(replace(part, underlying=name, listed=listed))
        return replace(self, chains=chains)

    def until(self, end: np.datetime64, key: str) -> "QuoteHistory":
        """Return the quotes up to and including ``end``, which the setting ``key`` gave."""
        first = self.dates[0]
        if first > end:
            raise InputError(f"{key} ({end}) is before the first day of the data ({first}).")

        def cut(frame: pd.DataFrame) -> pd.DataFrame:
            # A finding about a whole file has no date, and stays.
            return frame[~(pd.to_datetime(frame["date"]) > end)].reset_index(drop=True)

        chains = [part.until(end) for part in self.chains if part.dates[0] <= end]
        return replace(self, surfaces=cut(self.surfaces), chains=chains, quality=cut(self.quality))
