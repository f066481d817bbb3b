"""The risk of a user's book, from a saved model or from a market's history alone."""

import math

from nsde_risk.api.answers import book_report
from nsde_risk.api.arguments import arguments_of, as_number
from nsde_risk.api.request import HedgeRequest, RiskRequest
from nsde_risk.errors import InputError
from nsde_risk.report.book_files import BookReport
from nsde_risk.validation import convert


@arguments_of(RiskRequest)
def value_at_risk(request: RiskRequest) -> BookReport:
    """Value a book and give its VaR and ES, with no retraining.

    Every contract is revalued in full in M scenarios (the paper's sections 4.1 and 4.2). With
    ``n = M (1 - level)``, VaR is the ``floor(n) + 1``-th largest loss, and ES the mean of the
    worst n. Both are positive for a loss.

    Args:
        model: a fitted model, its folder, or a run folder. It may be None for an engine that
            learns nothing, whose history is then ``market``.
        book: positions, as a data frame or a file; ``"example"`` is a made-up book.
        market: surfaces or chains, which replace the saved history from their first day on. An
            underlying that the model has not seen takes its whole history from here.
        date: the day of the valuation; by default the last one. Nothing later is used.
        horizon: in trading days.
        level: the confidence level of both VaR and ES, as a fraction.
        engine: a name, an engine object, or the class of your own engine that ``model`` holds.
        scenarios, seed: how many scenarios are drawn, and from which seed; by default as saved with
            the model. Historical engines use neither.
        dataset: ``dataset.*`` keys for reading ``market``, over those saved with the model.
        day_first, decimal, encoding, sheet: settle a book that can be read in two ways.
        marks: today's prices are the market's ``quotes``, or the ``book``'s own. With ``lattice``
            both prices and scenarios come from the model's lattice alone.
        calendar: an exchange's code such as ``XNYS``, ``24/7`` or ``weekdays``; by default the
            model's.
        columns: the book's header for a role, as in ``{"quantity": "Pos"}``.
        multiplier: the contract size of the positions for which the book gives none.
        currency, fx: the currency of the results, and a history of ``date, pair, rate`` that turns
            the book's others into it.
        stress_period: a first and a last date, or ``"worst"`` for this book's worst year.
        replay: past days, whose moves are applied to today's market.
        shocks: the user's own scenarios, with ``name, underlying, spot, vol, skew, term, date``.
        what_if: trades, as a book, whose effect on VaR and ES is wanted.
        events: a calendar of scheduled news such as earnings, with ``date, underlying, time``. It
            continues the one that was saved with the model.
        previous: an earlier day's result, or the folder that it was written to. It adds ``pnl``,
            ``var_change`` and ``record``, and settles what has expired since.
        limits: a table with ``measure, limit``, and optionally ``portfolio`` or ``underlying``.
        proxies: as in ``{"NEW": "OLD"}``, whose moves stand in for those that an underlying
            lacks. By default they are the most correlated of the book's other underlyings.

    Returns:
        ``value``, ``var`` and ``es``, and tables such as ``positions`` (a row for each) and
        ``scenarios`` (M rows). ``write`` saves them with the book's page. If the history is too
        short for a VaR, ``var`` and ``es`` are None, and ``no_var`` says what they would need.

    Raises:
        InputError: naming the argument, or the file and row, that cannot be used.

    Example:
        >>> import nsde_risk as nr
        >>> market = nr.synthetic_market(small=True, underlyings=["SYN1"])
        >>> model = nr.fit(market, dynamics={"epochs": 2})  # too few for real use
        >>> import pandas as pd
        >>> sold = {"contract": ["SYN1 191220P2000"], "quantity": -10, "multiplier": 100}
        >>> risk = nr.value_at_risk(model, pd.DataFrame(sold), horizon=5)
        >>> risk.value < 0 < risk.var < risk.es
        True
        >>> len(risk.scenarios)
        5000
    """
    return book_report(request)


@arguments_of(HedgeRequest)
def hedge(request: HedgeRequest) -> BookReport:
    """Find the trades in ``instruments`` that minimise the book's ES plus their cost.

    With X the book's P&L and Y_k that of one contract of instrument k, in the same scenarios, the
    trades x minimise ``ES(X + sum_k x_k Y_k) + sum_k cost_k |x_k|``. That is a linear programme
    (Rockafellar and Uryasev). Arguments that are not listed here are those of ``value_at_risk``.

    Args:
        instruments: contracts as in a book, without quantities. Each may have a ``cost`` for one
            contract, and a ``min`` and a ``max`` for its trade.
        max_cost: the most that all trades together may cost.
        whole: trade whole contracts only.

    Returns:
        The risk of the book as it is, with the trades and the risk that they leave in ``hedge``.

    Raises:
        InputError: as ``value_at_risk`` does, and if no trades meet the limits.

    Example:
        >>> import nsde_risk as nr
        >>> market = nr.synthetic_market(small=True, underlyings=["SYN1"])
        >>> model = nr.fit(market, dynamics={"epochs": 2})  # too few for real use
        >>> import pandas as pd
        >>> index = pd.DataFrame({"underlying": ["SYN1"], "type": "underlying"})
        >>> hedged = nr.hedge(model, index.assign(quantity=30), instruments=index).hedge
        >>> round(float(hedged.trades["quantity"].item())), round(hedged.es)
        (-30, 0)
    """
    max_cost = math.inf
    if request.max_cost is not None:
        max_cost = as_number(request.max_cost, "max_cost", example=1000)
    if not max_cost >= 0:  # also refuses NaN
        raise InputError(f"max_cost must be zero or more, not {request.max_cost!r}.")
    whole = convert(request.whole, bool, "whole")
    return book_report(request, request.instruments, max_cost, whole)
