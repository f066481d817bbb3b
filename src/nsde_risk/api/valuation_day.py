"""The day on which a market is valued: how it is chosen, and which days are refused."""

from collections.abc import Mapping

import numpy as np

from nsde_risk.api.market_warnings import join_names
from nsde_risk.errors import InputError
from nsde_risk.market.history import SurfaceHistory, shared_dates
from nsde_risk.risk.proxies.days import last_usual_day
from nsde_risk.store.saved import SavedModel


def latest_day(histories: Mapping[str, SurfaceHistory], can_fill: bool) -> np.datetime64:
    """Return the last day that all histories have, or that half reach if holes can be filled."""
    if can_fill:
        return last_usual_day([history.dates for history in histories.values()])
    days = shared_dates(histories.values())
    if not len(days):
        raise InputError(f"{join_names(histories)} have no day in common.")
    return np.datetime64(days[-1], "D")


def check_has_market(
    histories: Mapping[str, SurfaceHistory], date: np.datetime64, can_fill: bool
) -> None:
    """Refuse a date that a history lacks, unless that hole can be filled.

    Filling it takes an earlier day of the same history, and another history that has the date.
    """
    missing = [name for name, history in histories.items() if date not in history.dates]
    another_has_date = len(missing) < len(histories)
    for name in missing:
        earlier = histories[name].until(date).dates
        if can_fill and another_has_date and len(earlier):
            continue
        nearest = f"the last before it is {earlier[-1]}" if len(earlier) else "none is earlier"
        raise InputError(
            f"There is no usable market for {name} on {date}; {nearest}. Choose another "
            "date, or give a market that has this one."
        )


def check_after_training(date: np.datetime64, saved: SavedModel) -> None:
    """Refuse a date whose future the model has been trained on."""
    if saved.train_end is not None and date < saved.train_end:
        raise InputError(
            f"{date} is before the end of the model's training ({saved.train_end}), so the "
            "model has seen what followed. Use a later date, or train with an earlier "
            "dataset.test_start."
        )
