"""Which column holds what: the product's names, their synonyms, and vendors' layouts."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

from nsde_risk.data.names import underlying_name
from nsde_risk.tables.columns import Table
from nsde_risk.tables.text import keyword, tidy

# Headers are compared by `keyword`, and of several that are present the first listed wins.
_SYNONYMS = {
    "date": "quote_date trade_date trading_date as_of_date as_of valuation_date business_date "
    "data_date timestamp datetime",
    "underlying": "underlying_symbol underlying_ticker ticker symbol secid",
    "spot": "spot_price underlying_price underlying_last underlying_close index_level stock_price",
    "days": "days_to_expiry days_to_expiration days_to_maturity expiry_days maturity_days "
    "tenor_days dte",
    "tenor": "",
    "tau": "years years_to_expiry years_to_maturity expiry_years maturity_years tenor_years",
    "expiry": "expiry_date expiration expiration_date expire_date exdate maturity_date maturity "
    "exp exp_date expiry_dt expir_date",
    "iv": "implied_volatility implied_vol impl_volatility impl_vol imp_vol ivol volatility",
    "delta": "",
    "moneyness": "",
    "strike": "strike_price impl_strike exercise_price",
    "type": "option_type cp_flag call_put put_call cp right",
    "price": "option_price mid mid_price mark mark_price settle settlement_price last last_price",
    "bid": "bid_price best_bid",
    "ask": "ask_price best_ask best_offer offer",
    "call_price": "call_mid call_last c_last",
    "call_bid": "c_bid",
    "call_ask": "c_ask",
    "put_price": "put_mid put_last p_last",
    "put_bid": "p_bid",
    "put_ask": "p_ask",
    "forward": "forward_price fwd",
    "rate": "interest_rate risk_free_rate zero_rate",
    "dividend_yield": "div_yield",
    "discount": "discount_factor",
    "root": "option_root",
    "contract": "contract_symbol option_symbol",
    "exercise": "exercise_style",
}
ROLES = {role: (role, *names.split()) for role, names in _SYNONYMS.items()}
"""What a column can mean (the keys of ``dataset.columns``), and the headers that mean it."""

OPTION_TYPES = dict.fromkeys(("call", "c", "calls", "ce", "ca"), True)
OPTION_TYPES |= dict.fromkeys(("put", "p", "puts", "pe", "pa"), False)
"""Whether a word means a call. India's exchanges add E or A for the exercise style."""

CONTRACT_SYMBOL = r"^(?:O:|\.)?([A-Za-z][A-Za-z0-9]{0,5}) *\d{6}([CPcp])\d+$"
"""An OCC symbol such as SPXW251216P02800000; the groups are the root and the type."""

_BLOOMBERG_VOL = re.compile(r"(\d+)(MTH|DAY)_IMPVOL_(\d+(?:\.\d+)?)%MNY_DF(?:[_ ](.+))?", re.I)
_BLOOMBERG_SPOT = re.compile(r"PX_LAST(?:[_ ](.+))?", re.I)


@dataclass(frozen=True)
class Layout:
    """A vendor's file, known by the headers in ``signature``.

    Attributes:
        headers: for some roles, the headers to use in place of those in ``ROLES``.
        day_first: the vendor's order in dates such as 01/02/24.
    """

    name: str
    signature: tuple[str, ...] = ()
    headers: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    day_first: bool | None = None


def _cboe(name: str, time: str) -> Layout:
    # Bid, ask and spot come from one snapshot. The implied underlying price is a forward for
    # some products and a spot for others, so forwards are left to put-call parity.
    headers = {
        "bid": (f"bid_{time}",),
        "ask": (f"ask_{time}",),
        "spot": (f"active_underlying_price_{time}", "spot"),
        "spot_bid": (f"underlying_bid_{time}",),
        "spot_ask": (f"underlying_ask_{time}",),
        "price": (),
    }
    return Layout(name, ("underlying_symbol", f"bid_{time}", f"ask_{time}"), headers, False)


OPTIONMETRICS_PRICES = Layout(
    "OptionMetrics option prices",
    ("exdate", "cp_flag", "strike_price"),
    # `symbol` is the contract, and the roots before 2010 only number ranges of strikes.
    {"underlying": ("underlying", "ticker", "secid"), "contract": ("symbol",), "root": ()}
    | {"spot": (*ROLES["spot"], "close")},
)
OPTIONMETRICS_SURFACE = Layout(
    "OptionMetrics volatility surface",
    ("days", "delta", "impl_volatility", "cp_flag"),
    {"spot": (*ROLES["spot"], "close"), "moneyness": ()},
)
DELTA_SURFACE = Layout(
    "OptionMetrics-style surface with forwards",
    ("days", "delta", "impl_volatility", "k", "s"),
    {"underlying": (*ROLES["underlying"], "id"), "strike": ("k",), "spot": ("s",)}
    | {"forward": ("f", "forward"), "moneyness": ()},
)
IVOLATILITY = Layout(
    "IVolatility surface",
    ("period", "out-of-the-money %", "call/put", "iv"),
    {"days": ("period",), "distance": ("out-of-the-money %",), "delta": (), "moneyness": ()},
    day_first=False,
)
OPTIONSDX = Layout("optionsDX", ("quote_date", "underlying_last", "c_bid", "p_bid"), {}, False)
CBOE_1545 = _cboe("Cboe DataShop, quotes at 15:45", "1545")
CBOE_CLOSE = _cboe("Cboe DataShop, quotes at the close", "eod")
FORWARD_CALLS = Layout(
    "undiscounted calls by expiry in years",
    ("expiry", "strike", "call_fv"),
    {"tau": ("expiry",), "expiry": (), "call_price": ("call_fv",), "side": ("quote",), "iv": ()},
)
BLOOMBERG = Layout("Bloomberg, one column a field")
PLAIN = Layout("one quote a row")

_VENDORS = (
    OPTIONMETRICS_PRICES,
    DELTA_SURFACE,
    OPTIONMETRICS_SURFACE,
    IVOLATILITY,
    OPTIONSDX,
    CBOE_1545,
    CBOE_CLOSE,
    FORWARD_CALLS,
)
_KNOWN = frozenset(
    keyword(header)
    for headers in (
        *ROLES.values(),
        *(names for layout in _VENDORS for names in (layout.signature, *layout.headers.values())),
    )
    for header in headers
)


@dataclass(frozen=True)
class BloombergField:
    """A column of volatilities at one point, and the column of its underlying's spot."""

    column: str
    spot: str | None
    underlying: str | None
    days: int
    moneyness: float


def is_known(header: str) -> bool:
    """Whether any layout has a use for a column."""
    text = tidy(header)
    return keyword(header) in _KNOWN or any(
        pattern.fullmatch(text) for pattern in (_BLOOMBERG_VOL, _BLOOMBERG_SPOT)
    )


def recognise(table: Table) -> Layout:
    if any(_BLOOMBERG_VOL.fullmatch(column) for column in table.cells):
        return BLOOMBERG
    present = {keyword(column) for column in table.cells}
    return next((v for v in _VENDORS if present >= set(map(keyword, v.signature))), PLAIN)


def assign_roles(table: Table, layout: Layout, mapping: Mapping[str, str | None]) -> dict[str, str]:
    """The column for each role that has one. The user's ``mapping`` wins over the layout."""
    mapped = {role: table.find(str(name)) for role, name in mapping.items() if name}
    columns = {role: column for role, column in mapped.items() if column}
    taken = set(columns.values())
    for role, headers in {**ROLES, **layout.headers}.items():
        if role not in columns and mapping.get(role, True):
            free = [c for c in map(table.find, headers) if c is not None and c not in taken]
            if free:
                columns[role] = free[0]
    # `symbol` is the underlying for some vendors, and the contract for others.
    if "underlying" in columns and "underlying" not in mapped:
        symbols = table.cells[columns["underlying"]].head(1)
        if any(re.match(CONTRACT_SYMBOL, str(symbol).strip()) for symbol in symbols):
            columns["contract"] = columns.pop("underlying")
    return columns


def bloomberg_fields(table: Table) -> list[BloombergField]:
    spots = {
        underlying_name(parts[1] or ""): column
        for column in table.cells
        if (parts := _BLOOMBERG_SPOT.fullmatch(column))
    }
    fields = []
    for column in table.cells:
        if parts := _BLOOMBERG_VOL.fullmatch(column):
            name = underlying_name(parts[4] or "")
            days = int(parts[1]) * 365 // 12 if parts[2].upper() == "MTH" else int(parts[1])
            moneyness = float(parts[3]) / 100
            fields.append(BloombergField(column, spots.get(name), name or None, days, moneyness))
    return sorted(fields, key=lambda f: (f.underlying or "", f.days, f.moneyness))
