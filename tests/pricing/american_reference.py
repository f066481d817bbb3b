"""QuantLib's prices of options on a share at 100, by methods that share nothing with ours."""

import QuantLib as ql

TODAY = ql.Date(30, 6, 2017)
_COUNT = ql.Actual365Fixed()


def price(is_call, strike, days, vol, rate, dividends=0.0, american=True, spot=100.0):
    """``dividends`` is a yield, or a mapping from days ahead to cash amounts."""
    ql.Settings.instance().evaluationDate = TODAY
    cash = dividends if isinstance(dividends, dict) else {}
    curves = (ql.FlatForward(TODAY, value, _COUNT) for value in (0.0 if cash else dividends, rate))
    process = ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(spot)),
        *map(ql.YieldTermStructureHandle, curves),
        ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), vol, _COUNT)),
    )
    end = TODAY + int(days)
    option = ql.VanillaOption(
        ql.PlainVanillaPayoff(ql.Option.Call if is_call else ql.Option.Put, float(strike)),
        ql.AmericanExercise(TODAY, end) if american else ql.EuropeanExercise(end),
    )
    if cash:
        paid = {day: amount for day, amount in cash.items() if day <= days}
        schedule = ql.DividendVector([TODAY + day for day in paid], list(paid.values()))
        engine = ql.FdBlackScholesVanillaEngine(process, schedule, 200, 200)
    elif american:
        engine = ql.QdFpAmericanEngine(process, ql.QdFpAmericanEngine.accurateScheme())
    else:
        engine = ql.AnalyticEuropeanEngine(process)
    option.setPricingEngine(engine)
    return option.NPV()
