"""Forwards and discount factors for the quotes whose files give none."""

import numpy as np
import pandas as pd

from nsde_risk.io.quotes.checks.log import QualityLog
from nsde_risk.io.quotes.curves import Curves


def with_carry(quotes: pd.DataFrame, curves: Curves, log: QualityLog) -> pd.DataFrame:
    """Fill in ``discount`` and ``forward`` from the curves, and then forwards from the rates.

    Returns:
        The quotes, with a column ``no_dividends`` that marks the forwards which assume none.
    """
    tau = (quotes["tau"] if "tau" in quotes else quotes["days"] / 365).to_numpy()

    lacking = quotes["discount"].isna().to_numpy()
    if curves.zero is not None and lacking.any():
        quotes.loc[lacking, "discount"], stale = curves.discounts(quotes[lacking], tau[lacking])
        _note_stale(log, "discount", stale)

    lacking = quotes["forward"].isna().to_numpy()
    if curves.forward is not None and lacking.any():
        quotes.loc[lacking, "forward"], stale = curves.forwards(quotes[lacking], tau[lacking])
        _note_stale(log, "forward", stale)
        if curves.has_common_forward:
            log.common_curve_users.update(quotes.underlying[lacking].unique())

    return _with_forwards_from_rates(quotes, tau, log)


def _note_stale(log: QualityLog, column: str, count: int) -> None:
    detail = f"no curve on the day; the {column} is from an earlier curve"
    log.note("carry", "filled", count, detail)


def _with_forwards_from_rates(
    quotes: pd.DataFrame, tau: np.ndarray, log: QualityLog
) -> pd.DataFrame:
    """Fill in ``F = S exp(-q tau) / D``, for the spot S, dividend yield q and discount D."""
    from_rates = quotes["forward"].isna() & quotes["discount"].notna() & quotes["spot"].notna()
    no_dividends = from_rates & quotes["dividends"].isna()
    if "is_call" in quotes and no_dividends.any():
        # Parity knows the dividends, so it is better than taking them as zero.
        left_to_parity = no_dividends & _has_parity(quotes) & quotes["given_iv"].isna()
        from_rates &= ~left_to_parity
        no_dividends &= ~left_to_parity
    if from_rates.any():
        forward = quotes["spot"] * np.exp(-quotes["dividends"].fillna(0) * tau) / quotes["discount"]
        quotes["forward"] = quotes["forward"].mask(from_rates, forward)

    detail = "rates but no forwards or dividend yields; dividends are zero"
    log.note("carry", "assumed", no_dividends.sum(), detail)
    unused = quotes["forward"].isna() & quotes["dividends"].notna()
    detail = "a dividend yield gives no forward without a rate and a spot"
    log.note("carry", "ignored", unused.sum(), detail)
    return quotes.assign(no_dividends=no_dividends)


def _has_parity(chains: pd.DataFrame) -> pd.Series:
    """Return whether a quote's expiry has, that day, some strike with both a call and a put."""
    expiry = [chains[name] for name in ("date", "underlying", "tau")]
    is_paired = chains["is_call"].groupby([*expiry, chains["strike"]]).transform("nunique") == 2
    return is_paired.groupby(expiry).transform("any")
