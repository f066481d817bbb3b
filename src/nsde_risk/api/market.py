"""The market as of a date: a saved model's history, continued by the user's latest quotes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from nsde_risk.api.arguments import Keys, day
from nsde_risk.arrays import Ints
from nsde_risk.data.history import MIN_TRAINING_DAYS, SurfaceHistory
from nsde_risk.data.prepare.histories import project_market
from nsde_risk.data.prepare.period import quoted_dates, quotes_until
from nsde_risk.data.quotes.reader import read_quotes
from nsde_risk.data.quotes.schema import QUALITY_COLUMNS
from nsde_risk.errors import InputError
from nsde_risk.store.model import SavedModel
from nsde_risk.tables.sources import Source
from nsde_risk.validation import updated

_ONE_INPUT_ONLY = ("date", "spot", "sheet", "zero_curve", "forward_curve")
"""Read settings that described the training files, and say nothing about a later one."""
_VOL_RANGE = 5.0
_LARGE_RETURN = 0.2
_RECENT_DAYS = 60
"""For this many days a hole in the history bears on an engine's view of recent volatility."""
_HOLIDAYS = 1
"""Weekdays that may be missing in a row, unless the saved history shows longer closures."""


@dataclass(frozen=True, eq=False)
class CurrentMarket:
    """Histories on one calendar, all ending on ``date``, so that engines share their draws."""

    date: np.datetime64
    histories: dict[str, SurfaceHistory]
    quality: pd.DataFrame
    warnings: list[str]


def current_market(
    saved: SavedModel, names: Sequence[str], market: Source | None, date: object, dataset: Keys
) -> CurrentMarket:
    """The histories of ``names`` up to ``date``, or else to the last day that they share."""
    wanted = None if date is None else day(date, "date")
    histories = {name: saved.histories[name] for name in names}
    quality, warnings = pd.DataFrame(columns=list(QUALITY_COLUMNS)), list[str]()
    if wanted is not None:
        _check_after_training(wanted, saved)
    if market is not None:
        given, quality, quoted = _project(saved, names, market, wanted, dataset)
        for name in names:
            if name in given:
                histories[name] = _join(histories[name], given[name], warnings)
                since = max(len(histories[name]) - len(given[name]) - 1, 0)
                warnings += _holes(histories[name][since:], saved.training(saved.histories[name]))
            elif wanted is None or wanted not in histories[name].dates:
                raise InputError(f"The market has no quotes of {name}, only of {', '.join(given)}.")
            else:
                warnings.append(f"The market has no quotes of {name}: the saved ones are used.")
    elif dataset:
        raise InputError("dataset keys say how to read the market, but no market is given.")
    else:
        quoted = max(history.dates[-1] for history in histories.values())

    calendar = _shared_days(histories, wanted)
    today = calendar[-1]
    _check_after_training(today, saved)
    if wanted is None and today < quoted:
        warnings.append(
            f"The date is {today}, the last with a usable market for {', '.join(names)}, although "
            f"there are quotes up to {quoted}."
        )
    histories = {name: h[np.isin(h.dates, calendar)] for name, h in histories.items()}
    return CurrentMarket(today, histories, quality, warnings)


def training_days(saved: SavedModel, history: SurfaceHistory) -> SurfaceHistory:
    """The days from which a neural engine takes its residuals."""
    days = saved.training(history)
    if len(days) < MIN_TRAINING_DAYS:
        raise InputError(
            f"{history.underlying} has {len(days)} days up to the end of training "
            f"({saved.model.train_end}) that any other underlyings here have too, and "
            f"{MIN_TRAINING_DAYS} are needed. Take it on its own, or train on a longer history."
        )
    return days


def _project(
    saved: SavedModel,
    names: Sequence[str],
    market: Source,
    date: np.datetime64 | None,
    dataset: Keys,
) -> tuple[dict[str, SurfaceHistory], pd.DataFrame, np.datetime64]:
    """The market on the model's lattice, what cleaning found, and the last day quoted."""
    cleared: dict = dict.fromkeys(_ONE_INPUT_ONLY) | {"date": None if date is None else str(date)}
    read, prepare = updated(
        [replace(saved.read_settings, **cleared), saved.prepare_settings], dataset, "dataset"
    )
    quotes = read_quotes(market, read)
    present = sorted(
        {*quotes.surfaces["underlying"].unique(), *quotes.chains["underlying"].unique()}
    )
    if not set(names) & set(present):
        raise InputError(
            f"The market has no quotes of {', '.join(names)}, only of {', '.join(present[:20])}."
        )
    quotes = replace(
        quotes,
        surfaces=quotes.surfaces[quotes.surfaces["underlying"].isin(names)],
        chains=quotes.chains[quotes.chains["underlying"].isin(names)],
    )
    if date is not None:
        quotes = quotes_until(quotes, date, "date")
    projected = project_market(quotes, saved.model.factors.lattice, prepare)
    return projected.histories, projected.quality, quoted_dates(quotes)[-1]


def _join(stored: SurfaceHistory, given: SurfaceHistory, warnings: list[str]) -> SurfaceHistory:
    """The stored days before the first given one, and then the given ones."""
    name, first = given.underlying, given.dates[0]
    _check_units(stored, given)
    before = stored[stored.dates < first]
    arrays: dict = {
        key: np.concatenate([getattr(before, key), getattr(given, key)])
        for key in ("dates", "spot", "prices", "vols", "carry", "rate")
    }
    joined = replace(given, **arrays)
    if len(before) and joined.is_move[len(before) - 1]:
        move = given.spot[0] / before.spot[-1] - 1
        if abs(move) > _LARGE_RETURN:
            warnings.append(
                f"{name} moves {move:+.0%} from the saved {before.dates[-1]} to the market's "
                f"{first}, which counts as a real return. Check that both are in the same units."
            )
    return joined


def _holes(history: SurfaceHistory, training: SurfaceHistory) -> list[str]:
    """A warning if the last days of ``history`` have a longer hole than is usual in training."""
    recent = history[-_RECENT_DAYS - 1 :]
    missing = _missing_weekdays(recent)
    # The closure that comes about once a year, which a rare outage does not lengthen.
    closures = np.sort(_missing_weekdays(training))[::-1]
    usual = max([_HOLIDAYS, *closures[len(closures) // 252 :][:1]])
    if not (holes := np.flatnonzero(missing > usual)).size:
        return []
    t = holes[-1]
    effect = (
        "their moves count as one day's, which distorts the recent volatility that scales the "
        "scenarios"
        if recent.is_move[t]
        else "the recent volatility that scales the scenarios is stale"
    )
    return [
        f"{history.underlying} lacks the {missing[t]:,} weekdays between {recent.dates[t]} and "
        f"{recent.dates[t + 1]}, so {effect}. Unless the exchange was closed, give a market that "
        "covers the gap."
    ]


def _missing_weekdays(history: SurfaceHistory) -> Ints:
    """(T - 1,) the weekdays between each day and the next."""
    return np.busday_count(history.dates[:-1] + 1, history.dates[1:])


def _check_units(stored: SurfaceHistory, given: SurfaceHistory) -> None:
    """A saved ``iv_unit`` that does not suit this market would scale it a hundredfold."""
    known, level = np.median(stored.vols, axis=1), float(np.median(given.vols[-1]))
    if not known.min() / _VOL_RANGE <= level <= known.max() * _VOL_RANGE:
        raise InputError(
            f"The market's volatility of {given.underlying} on {given.dates[-1]} is {level:.2%}, "
            f"but the saved history runs from {known.min():.1%} to {known.max():.1%}. Check the "
            "quotes, and set dataset.iv_unit to percent or fraction."
        )


def _shared_days(histories: dict[str, SurfaceHistory], date: np.datetime64 | None) -> np.ndarray:
    calendar = next(iter(histories.values())).dates
    for name, history in histories.items():
        if date is not None and date not in history.dates:
            earlier = history.until(date).dates
            nearest = f"the last before it is {earlier[-1]}" if len(earlier) else "none is earlier"
            raise InputError(
                f"There is no usable market for {name} on {date}; {nearest}. Choose another "
                "date, or give a market that has this one."
            )
        calendar = np.intersect1d(calendar, history.dates)
    if not len(calendar):
        raise InputError(f"{', '.join(histories)} have no day in common.")
    return calendar if date is None else calendar[calendar <= date]


def _check_after_training(date: np.datetime64, saved: SavedModel) -> None:
    if date < saved.model.train_end:
        raise InputError(
            f"{date} is before the end of the model's training ({saved.model.train_end}), so the "
            "model has seen what followed. Use a later date, or train with an earlier "
            "dataset.test_start."
        )
