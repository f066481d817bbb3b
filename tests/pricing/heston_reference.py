"""Slow, plain Heston prices that the compiled pricer is tested against."""

import numpy as np
import QuantLib as ql


def plain_calls(parameters, tau, m, upper=4000.0, panels=2000):
    """Lewis's integral in complex arithmetic, by Gauss-Legendre panels.

    The logarithm is followed continuously along the path, so no branch is assumed.
    """
    v0, kappa, theta, sigma, rho = parameters
    nodes, weights = np.polynomial.legendre.leggauss(16)
    edges = upper * np.linspace(0, 1, panels + 1) ** 2
    half = np.diff(edges)[:, None] / 2
    u, du = (edges[:-1, None] + half * (1 + nodes)).ravel(), (half * weights).ravel()
    z = u - 0.5j
    beta = kappa - 1j * rho * sigma * z
    d = np.sqrt(beta**2 + sigma**2 * (z**2 + 1j * z))
    g, decay = (beta - d) / (beta + d), np.exp(-d * tau)
    ratio = (1 - g * decay) / (1 - g)
    log_ratio = np.log(np.abs(ratio)) + 1j * np.unwrap(np.angle(ratio))
    exponent = kappa * theta * ((beta - d) * tau - 2 * log_ratio)
    exponent += v0 * (beta - d) * (1 - decay) / (1 - g * decay)
    integrand = np.exp(exponent / sigma**2 - 1j * np.outer(m, u)).real / (u**2 + 0.25)
    return 1 - np.exp(m / 2) / np.pi * (integrand @ du)


def quantlib_calls(parameters, days, m):
    """Normalised calls from QuantLib's analytic engine, with adaptive integration.

    At ten years with kappa above 6, v0 far above theta and little sigma, it errs by up to 1e-6.
    """
    today = ql.Settings.instance().evaluationDate
    flat = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.0, ql.Actual365Fixed()))
    process = ql.HestonProcess(flat, flat, ql.QuoteHandle(ql.SimpleQuote(1.0)), *parameters)
    engine = ql.AnalyticHestonEngine(ql.HestonModel(process), 1e-11, 1_000_000)
    prices = []
    for day, strike in zip(days, np.exp(m), strict=True):
        option = ql.VanillaOption(
            ql.PlainVanillaPayoff(ql.Option.Call, strike), ql.EuropeanExercise(today + int(day))
        )
        option.setPricingEngine(engine)
        prices.append(option.NPV())
    return np.array(prices)
