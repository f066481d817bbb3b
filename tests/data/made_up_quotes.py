"""Small tables of invented quotes, in the product's own layouts."""

import pandas as pd

from nsde_risk.io.quotes.reader import read_quotes
from nsde_risk.io.quotes.settings import ReadSettings


def surface():
    return pd.DataFrame(
        {"date": date, "underlying": "ACME", "spot": spot, "days": days, "moneyness": point}
        | {"iv": round(0.41 - point / 5 + days / 9000, 5), "rate": -0.0045}
        for date, spot in (("2024-01-12", 4510.25), ("2024-01-16", 4522.5))
        for days in (30, 91)
        for point in (0.95, 1.0, 1.05)
    )


def chain():
    return pd.DataFrame(
        {"date": date, "underlying": "ACME", "spot": spot, "expiry": "2024-02-16"}
        | {"strike": strike, "type": kind, "bid": strike / 40 + 0.25, "ask": strike / 40 + 1.5}
        for date, spot in (("2024-01-02", 4510.25), ("2024-01-03", 4522.5))
        for strike in (4400, 4500, 4600)
        for kind in ("call", "put")
    )


def read(source, **settings):
    return read_quotes(source, ReadSettings(**settings))


def values(quotes):
    """Whichever frame is filled, without the columns that say where a quote came from."""
    frame = quotes.surfaces if len(quotes.surfaces) else quotes.chains
    return frame.drop(columns=["file", "row"])


def write(folder, content, name="quotes.csv"):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path
