"""Scheduled events, judged by the synthetic market's own law and by what then happened."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from nsde_risk.arbitrage.constraints import lattice_constraints
from nsde_risk.engines.activity import atm_weights
from nsde_risk.engines.baselines.historical import HistoricalIv
from nsde_risk.engines.baselines.oracle import Oracle
from nsde_risk.engines.protocols import Training
from nsde_risk.engines.schedule.event_sizes import EventSizes
from nsde_risk.engines.schedule.missing import (
    coming_event_warnings,
    past_event_warnings,
    priced_event,
)
from nsde_risk.errors import InputError
from nsde_risk.io.events import read_events
from nsde_risk.io.tables.columns import ParseOptions
from nsde_risk.market.events import Events
from nsde_risk.market.synthetic.schedule import JUMP
from nsde_risk.risk.scenario_set import ScenarioSet, check_shared
from nsde_risk.valuation.contracts import Contracts, Kind
from nsde_risk.valuation.listed.terms import black_value
from nsde_risk.valuation.quoted import QuotedValuation
from tests.schedule.markets import CHAINS, CLOSURES, EARNINGS, eves, filters, histories, scenarios


def calendar(*rows):
    frame = pd.DataFrame(rows, columns=["date", "underlying", "time"])
    return read_events(frame, ParseOptions())


def on_eve(name="SYN1", number=-1, days_before=0, settings=EARNINGS):
    history = histories(settings)[name]
    return history[: eves(history)[number] + 1 - days_before]


def vol_change(history, moved):
    weights = atm_weights(history.lattice)
    return np.log(weights @ moved.surfaces.vols / (weights @ history.vols[-1]))


def test_a_calendar_says_which_close_first_knows_the_news():
    table = calendar(
        ("2024-02-02", "aapl", "After Close"),
        ("2024-01-31", None, "before_open"),
        ("2024-01-31", None, "BMO"),
        ("2024-01-24", "IBM", "amc"),
    )
    events = Events.of(table, "AAPL")
    assert events.first_close.astype(str).tolist() == ["2024-01-31", "2024-02-03"]
    assert events.common.tolist() == [True, False]
    days = np.array(["2024-01-30", "2024-01-31", "2024-02-02", "2024-02-05"], "datetime64[D]")
    assert events.count(days[:-1], days[1:]).tolist() == [1, 0, 1]
    assert Events.of(table[table.underlying == "IBM"], "AAPL") is None


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([("2024-02-01", "AAPL", None)], "not one of after_close, before_open"),
        ([("2024-02-01", "AAPL", "noon")], "not one of after_close, before_open"),
        ([("soon", "AAPL", "amc")], "is not a date"),
        ([("2024-02-01", "AAPL", "amc"), ("2024-02-01", "AAPL", "bmo")], "both before the open"),
    ],
)
def test_a_bad_calendar_is_refused_by_its_row(rows, message):
    with pytest.raises(InputError, match=message):
        calendar(*rows)


def test_a_newer_calendar_moves_a_coming_date_and_keeps_the_past():
    rows = [("2024-02-01", "A", "amc"), ("2024-04-30", "A", "amc"), ("2024-05-01", "", "bmo")]
    newer = Events.of(calendar(("2024-05-02", "A", "amc")), "A")
    events = Events.of(calendar(*rows), "A").updated(newer, np.datetime64("2024-04-15"))
    assert events.dates.astype(str).tolist() == ["2024-02-01", "2024-05-01", "2024-05-02"]


@pytest.mark.parametrize(("horizon", "days_before"), [(1, 0), (5, 2), (1, 3), (1, -2)])
def test_the_jump_and_the_fall_of_volatility_are_the_oracles(horizon, days_before):
    ratios = []
    errors = []
    oracle = Oracle(EARNINGS, scenarios=4000)
    oracle.fit(Training(on_eve(), None, 0, 0))
    for number in range(-6, 0):
        history = on_eve(number=number, days_before=days_before)
        ours = scenarios(history, horizon)
        true = oracle.scenarios(history, [horizon])[horizon]
        ratios.append(ours.log_return.std() / true.log_return.std())
        errors.append(vol_change(history, ours).mean() - vol_change(history, true).mean())
        assert not lattice_constraints(history.lattice).violated(ours.surfaces.prices()).any()
    assert np.mean(ratios) == pytest.approx(1, abs=0.15)
    assert abs(np.mean(errors)) < 0.05


def test_with_no_past_events_the_term_structure_gives_the_size():
    # The chain's short expiries accrue by the calendar day, which the estimate does not expect.
    for settings, tolerance in (EARNINGS, 0.25), (CHAINS, 0.1):
        history = on_eve(settings=settings)
        coming = history.events[history.events.first_close > history.dates[-1]]
        sizes = EventSizes.of(history[-40:], coming)
        assert np.sqrt(sizes.jumps[0]) == pytest.approx(JUMP, rel=tolerance)


def test_an_event_that_prices_do_not_show_takes_the_size_of_past_ones_or_the_default():
    history = histories(CLOSURES)["SYN1"].until(np.datetime64("2019-03-12"))
    past = history.dates[-1 - 63 * np.arange(12, 0, -1)]
    spot = history.spot.copy()
    for number, date in enumerate(past):
        spot[history.dates > date] *= np.exp(0.08 * (-1) ** number)
    usual = scenarios(history).log_return.std()

    def deviation(history, dates):
        rows = [(str(date), "SYN1", "after_close") for date in (*dates, history.dates[-1])]
        return scenarios(
            replace(history, events=Events.of(calendar(*rows), "SYN1"))
        ).log_return.std()

    assert deviation(replace(history, spot=spot), past) == pytest.approx(0.08, rel=0.25)
    assert 2 < deviation(history, []) / usual < 5


def test_a_jump_comes_on_its_own_day_of_every_horizon():
    history = on_eve(days_before=2)
    by_day = filters(history).scenarios(history, [1, 2, 3, 4])
    steps = np.diff([0 * by_day[1].log_return, *(by_day[h].log_return for h in by_day)], axis=0)
    deviations = steps.std(axis=1)
    assert deviations[2] > 2.5 * np.delete(deviations, 2).max()
    np.testing.assert_array_equal(scenarios(history, 3).log_return, by_day[3].log_return)


def test_own_events_are_independent_and_common_ones_keep_the_usual_dependence():
    plain = histories(CLOSURES)
    today = np.datetime64("2019-03-12")  # a calm day

    def correlation(*names):
        scenario_sets = []
        for name, history in plain.items():
            history = history.until(today)
            if names:
                rows = [(str(today), each, "after_close") for each in names]
                spans = (today - history.dates).astype(int)[:, None] < history.lattice.days
                vols = np.sqrt(history.vols**2 + spans * 0.06**2 / history.lattice.tau)
                history = replace(history, vols=vols, events=Events.of(calendar(*rows), name))
            scenario_sets.append(ScenarioSet(history, filters(history), 1))
        check_shared(scenario_sets)
        return np.corrcoef([each.scenarios.log_return for each in scenario_sets])[0, 1]

    usual = correlation()
    assert usual > 0.7
    assert correlation("") == pytest.approx(usual, abs=0.07)
    assert correlation("SYN1", "SYN2") < 0.3


def test_names_with_different_events_still_share_their_draws():
    today = on_eve().dates[-1]
    known = [history.until(today) for history in histories(EARNINGS).values()]
    assert not np.array_equal(known[0].has_event, known[1].has_event)
    check_shared([ScenarioSet(history, filters(history), 1) for history in known])


def test_a_baseline_keeps_its_scenarios():
    history = on_eve()
    told, untold = (
        HistoricalIv().scenarios(each, [1])[1] for each in (history, replace(history, events=None))
    )
    np.testing.assert_array_equal(told.surfaces.vols, untold.surfaces.vols)


@pytest.mark.parametrize("days_before", [0, 1])
def test_each_listed_expiry_gets_its_own_share_of_the_event(days_before):
    """With spot unchanged, the next day's chain is the truth for every expiry."""
    whole = histories(CHAINS)["SYN1"]
    history = on_eve(settings=CHAINS, days_before=days_before)
    today = history.market(-1)
    later = whole.market(len(history))
    scenario_set = ScenarioSet(history, filters(history), 1)
    days = today.days[today.days > scenario_set.elapsed]
    strike = np.full(len(days), 25 * round(today.spot / 25.0))
    valuation = QuotedValuation(
        Contracts(np.full(len(days), Kind.CALL), strike, days / 365), history
    )
    pnl = np.concatenate([part for _, part in scenario_set.pnl(valuation)])
    still = np.abs(scenario_set.scenarios.log_return) < 0.001
    forecast = valuation.price + pnl[:, still].mean(axis=1)

    left = days - scenario_set.elapsed
    forward, discount = today.aged(days, left)
    vols = later.volatility(left, np.log(strike / forward))
    true = black_value(np.full(len(days), Kind.CALL), strike, left, forward, discount, vols)
    assert (np.abs(forecast - true) < 0.1 * valuation.price).all()
    if not days_before:
        assert true[0] < 0.55 * valuation.price[0]


def test_missing_events_are_noticed_and_known_ones_are_not():
    history = on_eve()
    untold = replace(history, events=None)
    (warning,) = past_event_warnings(untold, "events")
    assert str(history.dates[eves(history)[-1] + 1]) in warning and "events=FILE" in warning
    assert not [*past_event_warnings(history, "events"), *coming_event_warnings(history, "events")]

    plain = histories(CLOSURES)["SYN1"]
    for end in range(300, len(plain), 150):
        assert not list(past_event_warnings(plain[:end], "events"))

    chain = replace(on_eve(settings=CHAINS, days_before=6), events=None)
    first, last, deviation = priced_event(chain)
    assert first <= on_eve(settings=CHAINS).dates[-1] < last
    assert deviation == pytest.approx(JUMP, rel=0.15)


def test_a_calendar_that_has_run_out_is_noticed():
    history = on_eve()
    past = history.events[history.events.first_close <= history.dates[-1]]
    warnings = coming_event_warnings(replace(history, events=past), "events")
    assert f"last event of SYN1 is that of {past.dates[-1]}" in next(warnings)
