"""How an engine's scenarios, and the moves replayed beside them, reach listed contracts."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest

import nsde_risk as nr
from nsde_risk.engines.baselines.historical import HistoricalIv
from nsde_risk.engines.protocols import SurfaceScenarios
from nsde_risk.io.quotes.reader import read_quotes
from nsde_risk.market.prepare.histories import project_market
from nsde_risk.pricing import black as normalised
from nsde_risk.pricing.surface import Surfaces
from nsde_risk.risk.scenario_set import ScenarioSet
from nsde_risk.valuation.contracts import Contracts, Kind
from nsde_risk.valuation.listed import own_vols
from nsde_risk.valuation.listed.marks import mark
from nsde_risk.valuation.quoted import QuotedValuation
from tests import frozen_model
from tests.listed import market
from tests.listed.market import black, book_of, flat_chain

DATE = "2017-09-12"
SPOT = 2300.0
RETURNS = np.array([0.0, -0.03, 0.01, 0.02])
FACTORS = np.array([1.0, 1.2, 0.9, 1.0])


def one_day(chain):
    """Return a history of this one chain, on the frozen model's lattice."""
    lattice = frozen_model.saved().model.factors.lattice
    return project_market(read_quotes(chain), lattice).histories["SYN1"]


def pnl(history, contracts, scenarios, elapsed):
    """Return the (C, M) P&L in these scenarios. The engine is not asked for any."""
    scenario_set = ScenarioSet(history, HistoricalIv(), 1, scenarios=scenarios)
    return QuotedValuation(contracts, history).revaluation(scenario_set).pnl(scenarios, elapsed)


def scaled(history):
    """Return scenarios with the ``RETURNS``, which multiply all volatilities by ``FACTORS``."""
    surfaces = Surfaces(history.lattice, history.vols[-1][:, None] * FACTORS)
    return SurfaceScenarios(RETURNS, surfaces)


def test_no_move_is_no_pnl_for_any_listed_contract():
    quotes = market.day(DATE)
    history = one_day(quotes)
    days = (quotes.expiry - quotes.date).dt.days.to_numpy()
    kind = np.where(quotes.type == "call", Kind.CALL, Kind.PUT)
    contracts = Contracts(kind, quotes.strike.to_numpy(), days / 365)
    np.testing.assert_allclose(pnl(history, contracts, scaled(history), 0)[:, 0], 0, atol=1e-7)


@pytest.mark.parametrize("days", [4, 15, 61, 366])
def test_shocks_are_relative_to_the_mark_and_grow_before_the_first_expiry(days):
    vols = {days: 0.3} | {28: 0.2, 30: 0.2, 91: 0.2, 182: 0.2, 190: 0.2}
    history = one_day(flat_chain(DATE, SPOT, vols, np.arange(1500.0, 3201, 20)))
    contracts = Contracts(np.array([Kind.PUT]), np.array([2280.0]), np.array([days / 365]))
    power = max(30 / (days - 1), 1) ** 0.4
    later = black(False, SPOT * np.exp(RETURNS), 2280, days - 1, 0.3 * FACTORS**power)
    expected = later - black(False, SPOT, 2280, days, 0.3)
    np.testing.assert_allclose(pnl(history, contracts, scaled(history), 1)[0], expected, atol=0.01)


def test_an_engine_that_only_prices_calls_is_served_too():
    @dataclass
    class Flat:
        surfaces = dates = origins = None
        log_return = RETURNS

        def calls(self, tau, m):
            return normalised.call_price(
                m[:, None] - RETURNS, 0.2 * FACTORS * np.sqrt(tau)[:, None]
            )

    vols = {7: 0.3, 30: 0.2, 91: 0.2, 182: 0.2}
    history = one_day(flat_chain(DATE, SPOT, vols, np.arange(1800.0, 2901, 20)))
    contracts = Contracts(np.array([0, 1]), np.array([2320.0, 2100.0]), np.array([7, 91]) / 365)
    expected = pnl(history, contracts, scaled(history), 1)
    np.testing.assert_allclose(pnl(history, contracts, Flat(), 1), expected, atol=1e-3)


def test_a_broken_engine_gives_an_error_and_no_number():
    history = one_day(market.day(DATE))
    broken = scaled(history)
    broken.surfaces.vols[:, 2] = np.nan
    with pytest.raises(nr.NumericalError, match=f"1 of 4 .* on {DATE} .* 2300 call of 2017-11-24"):
        pnl(history, Contracts(np.array([0]), np.array([2300.0]), np.array([0.2])), broken, 1)


@pytest.mark.parametrize("engine", ["nsde", "nsde_adaptive", "fhs_iv"])
def test_inside_the_lattice_a_model_of_format_1_gives_what_it_gave(engine):
    book = frozen_model.book(
        ("SYN1", "call", "2017-10-20", 2350, -10), ("SYN1", "future", "2017-09-15", None, 3)
    )
    new, old = (
        nr.value_at_risk(frozen_model.FOLDER, book, engine=engine, marks=marks)
        for marks in ("quotes", "lattice")
    )
    assert [new.value, new.var] == pytest.approx([old.value, old.var], rel=1e-4)
    assert new.positions.mark_source.tolist() == ["lattice", "forward"]


def test_where_the_history_is_silent_the_user_is_told():
    book = frozen_model.book(
        ("SYN1", "put", "2017-07-05", 2300, 1),
        ("SYN1", "put", "2017-10-20", 2300, 1),
        ("SYN1", "future", "2017-09-15", None, 1),
    )
    result = nr.value_at_risk(frozen_model.FOLDER, book)
    assert result.positions.outside_history.tolist() == ["expiry", "", ""]
    text = " ".join(result.summary["warnings"])
    assert "by a rule: 1 of 3 positions" in text and "no basis risk" in text


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["nsde", "nsde_adaptive", "fhs_iv"])
def test_cash_against_a_future_has_the_risk_of_the_basis(engine):
    book = frozen_model.book(
        ("SYN1", "underlying", None, None, 1), ("SYN1", "future", "2017-12-15", None, -1)
    )
    result = nr.value_at_risk(market.model(), book, date=DATE, engine=engine)
    # The made-up market's law: two errors of the close, and a day's move of the carry.
    deviation = np.hypot(0.0004 * np.sqrt(2), 0.0015 * 93 / 365) * result.underlyings.spot[0]
    assert result.scenarios.pnl.std() == pytest.approx(deviation, rel=0.3)


@pytest.mark.slow
def test_the_noise_of_quotes_is_a_butterflys_risk_and_is_shown_apart():
    calls = market.day(DATE).query("type == 'call'")
    calls = calls[calls.expiry == "2017-12-15"]
    deep = book_of(calls.head(3), [1, -2, 1])
    result = nr.value_at_risk(market.model(), deep, date=DATE, engine="fhs_iv")
    assert result.summary["es_unexplained_share"] > 0.8
    assert result.positions.es_unexplained.sum() == pytest.approx(result.summary["es_unexplained"])
    money = calls.iloc[[(calls.strike - calls.spot).abs().argmin()]]
    outright = nr.value_at_risk(market.model(), book_of(money), date=DATE, engine="fhs_iv")
    assert abs(outright.summary["es_unexplained_share"]) < 0.1


@pytest.mark.slow
def test_a_positions_risk_does_not_depend_on_the_rest_of_the_book():
    rows = market.day(DATE).iloc[::7]
    book = book_of(rows).assign(portfolio=[f"p{n:03}" for n in range(len(rows))])
    whole = nr.value_at_risk(market.model(), book, date=DATE, engine="fhs_iv").portfolios
    alone = nr.value_at_risk(market.model(), book.iloc[[9]], date=DATE, engine="fhs_iv")
    assert whole["var"][10] == pytest.approx(alone.var, rel=1e-9)
    assert (whole["es"][1:] <= whole["value"][1:] + 1e-9).all()  # no price goes below zero


@pytest.mark.slow
def test_a_saved_model_keeps_the_quotes(tmp_path):
    book = book_of(market.day(DATE).iloc[::11])
    saved = market.model()
    nr.save_model(saved, tmp_path)
    before, after = (nr.value_at_risk(m, book, date=DATE, horizon=5) for m in (saved, tmp_path))
    pd.testing.assert_frame_equal(before.positions, after.positions)


@pytest.mark.slow
def test_days_given_as_the_market_serve_as_the_saved_ones_do():
    book = book_of(market.day(DATE).iloc[::11])
    saved = market.model()
    early = replace(saved, histories={"SYN1": saved.histories["SYN1"][:330]})
    given = nr.value_at_risk(early, book, market.chains(), date=DATE)
    assert given.var == pytest.approx(nr.value_at_risk(saved, book, date=DATE).var, rel=1e-9)


@pytest.mark.parametrize("days", [10, 45, 120])
def test_volatilities_near_the_lattices_edge_follow_the_formula(days):
    history = frozen_model.saved().histories["SYN1"]
    today = history.surface(-1)
    lattice = history.lattice
    x = lattice.m / np.sqrt(lattice.tau)
    m = np.linspace(1.3 * x.min(), 1.3 * x.max(), 40) * np.sqrt(days / 365)
    contracts = Contracts(np.zeros(40, int), history.spot[-1] * np.exp(m), np.full(40, days / 365))
    marks = mark(contracts, history.market(-1))
    returns = np.linspace(-0.03, 0.03, 61)
    # If the surface stays as it is, the formula is the day's smile at the option's new place.
    still = Surfaces(lattice, np.repeat(today.vols, len(returns), axis=1))
    smile = history.market(-1).smile
    found = own_vols.scenario_vols(marks, smile, today, still, returns, marks.days, marks.m)
    places = (marks.m[:, None] - returns).ravel()
    exact = smile.volatility(np.full(len(places), days / 365), places).reshape(found.shape)
    np.testing.assert_allclose(found, exact, rtol=5e-4)
