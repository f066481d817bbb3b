"""Which column holds what: the product's names, their synonyms, and vendors' layouts."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

from nsde_risk.io.contracts.names import underlying_name
from nsde_risk.io.tables.columns import Table
from nsde_risk.io.tables.text import keyword, tidy

# Headers are compared by `keyword`, and of several that are present the first listed wins.
_SYNONYMS = {
    "date": "quote_date trade_date trading_date as_of_date as_of valuation_date business_date "
    "data_date timestamp datetime quote_datetime ts_recv ts_event trad_dt snapshot_date "
    "snapshot_time quote_unixtime",
    "time": "quote_time time_of_day ms_of_day quote_readtime snapshot_time quote_datetime "
    "timestamp datetime",
    "underlying": "underlying_symbol underlying_ticker ticker symbol secid",
    "spot": "spot_price underlying_price underlying_last underlying_close index_level stock_price "
    "active_underlying_price underlying_value undrlyg_pric und_price",
    "days": "days_to_expiry days_to_expiration days_to_maturity expiry_days maturity_days "
    "tenor_days dte",
    "tenor": "",
    "tau": "years years_to_expiry years_to_maturity expiry_years maturity_years tenor_years",
    "expiry": "expiry_date expiration expiration_date expire_date exdate maturity_date maturity "
    "exp exp_date expiry_dt expir_date xpry_dt last_trade_date_or_contract_month "
    "last_trading_day last_trading_date",
    "iv": "implied_volatility implied_vol impl_volatility impl_vol imp_vol ivol volatility "
    "mark_iv mid_iv",
    "bid_iv": "iv_bid",
    "ask_iv": "iv_ask",
    "delta": "",
    "moneyness": "",
    "label": "pillar delta_label",
    "strike": "strike_price impl_strike exercise_price strike_pr strk_pric",
    "type": "option_type cp_flag call_put put_call cp right option_typ optn_tp opt_type "
    "contract_type",
    "price": "option_price mid mid_price mark mark_price settle settlement_price last last_price "
    "settle_pr settle_price settlement sttlm_pric midpoint last_sale ltp",
    "bid": "bid_price best_bid best_bid_price bid_px bid_px_00",
    "ask": "ask_price best_ask best_offer offer best_ask_price ask_px ask_px_00",
    "last_trade": "last_trade_date",
    "forward": "forward_price fwd",
    "rate": "interest_rate risk_free_rate zero_rate domestic_rate",
    "dividend_yield": "div_yield foreign_rate",
    "discount": "discount_factor",
    "root": "option_root trading_class",
    "contract": "contract_symbol option_symbol instrument_name contract_name raw_symbol "
    "occ_symbol osi_symbol option_code local_symbol",
    "exercise": "exercise_style",
}


def _headers_of_side(side: str, role: str) -> str:
    """Return the synonyms of a role such as ``call_bid``, for rows with both a call and a put."""
    prefixes = (side, f"{side}s", side[0], f"{side[0]}e")
    names = (role, *_SYNONYMS[role].split())
    headers = [f"{prefix}_{name}" for name in names for prefix in prefixes]
    headers += [f"{side}s", f"{side[0]}_opra"] if role == "contract" else [f"{role}_{side}"]
    return " ".join(headers)


_SYNONYMS |= {
    f"{side}_{role}": _headers_of_side(side, role)
    for side in ("call", "put")
    for role in ("price", "bid", "ask", "iv", "contract")
}
ROLES = {role: (role, *names.split()) for role, names in _SYNONYMS.items()}
"""What a column can mean (the keys of ``dataset.columns``), and the headers that mean it."""

OPTION_TYPES = dict.fromkeys(("call", "c", "calls", "ce", "ca"), True)
OPTION_TYPES |= dict.fromkeys(("put", "p", "puts", "pe", "pa"), False)
OPTION_TYPES |= dict.fromkeys(("買權", "买权", "认购", "認購", "看涨"), True)
OPTION_TYPES |= dict.fromkeys(("賣權", "卖权", "认沽", "認沽", "看跌"), False)
"""Whether a word means a call. India's exchanges add E or A for the exercise style."""

NOT_OPTIONS = {"xx": "future", "fut": "future", "future": "future", "futures": "future"}
NOT_OPTIONS |= dict.fromkeys(("underlying", "stock", "index", "spot"), "underlying")
"""The types of other rows that come with a chain."""

OTHER_NAMES = ("act_symbol", "tckr_symb", "und_symbol", "underlying_name", "stock_symbol",
               "currency_pair", "ccy_pair", "pair", "base_currency")  # fmt: skip
"""Rarer headers of the underlying. Like a lone code, one name in them yields to the setting."""

_POINT_WORDS = {
    "c": "c|call",
    "p": "p|put",
    "rr": "rr|riskreversal",
    "bf": "bf|fly|bfly|butterfly|str",
}
_ATM_LABELS = {"atm": "", "atmf": "forward", "atmfwd": "forward", "atmforward": "forward"}
_ATM_LABELS |= dict.fromkeys(("dns", "atmdns", "atmdn"), "delta_neutral")

BLOOMBERG_VOL = re.compile(r"(\d+)(MTH|DAY)_IMPVOL_(\d+(?:\.\d+)?)%MNY_DF(?:[_ ](.+))?", re.I)
BLOOMBERG_SPOT = re.compile(r"PX_LAST(?:[_ ](.+))?", re.I)
"""Bloomberg's headers, such as 3MTH_IMPVOL_100.0%MNY_DF_SPX and PX_LAST_SPX."""


@dataclass(frozen=True)
class QuoteLayout:
    """A vendor's file, known by the headers in ``signature``.

    Attributes:
        headers: for some roles, the headers to use in place of those in ``ROLES``. None at all
            leaves the role without a column.
        day_first: the vendor's order in dates such as 01/02/24.
        habit: ``thousandths`` for strikes or ``coin`` for premiums, if the vendor often has them.
        american: whether its options are American, unless on a known index.
        marked: whether its price is a live mark, which wins over the mid if inside the spread.
        delta: the convention of its deltas.
        spot_in_title: a pattern whose group is the spot, in the lines above the header.
    """

    name: str
    signature: tuple[str, ...] = ()
    headers: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    day_first: bool | None = None
    habit: str = ""
    american: bool = False
    marked: bool = False
    delta: str = "forward"
    spot_in_title: str | None = None


def _cboe(name: str, time: str) -> QuoteLayout:
    """Return the layout that takes bid, ask and spot from Cboe's snapshot at this time.

    The implied underlying price is a forward for some products and a spot for others, so forwards
    are left to put-call parity.
    """
    signature = ("underlying_symbol", f"bid_{time}", f"ask_{time}")
    headers = {
        "bid": (f"bid_{time}",),
        "ask": (f"ask_{time}",),
        "spot": (f"active_underlying_price_{time}", "spot"),
        "spot_bid": (f"underlying_bid_{time}",),
        "spot_ask": (f"underlying_ask_{time}",),
        "price": (),
    }
    return QuoteLayout(name, signature, headers, day_first=False, american=True)


OPTIONMETRICS_PRICES = QuoteLayout(
    "OptionMetrics option prices",
    ("exdate", "cp_flag", "strike_price"),
    # `symbol` is the contract, and the roots before 2010 only number ranges of strikes.
    {"underlying": ("underlying", "ticker", "secid"), "contract": ("symbol",), "root": ()}
    | {"spot": (*ROLES["spot"], "close")},
)
OPTIONMETRICS_SURFACE = QuoteLayout(
    "OptionMetrics volatility surface",
    ("days", "delta", "impl_volatility", "cp_flag"),
    {"spot": (*ROLES["spot"], "close"), "moneyness": ()},
    delta="spot",
)
DELTA_SURFACE = QuoteLayout(
    "OptionMetrics-style surface with forwards",
    ("days", "delta", "impl_volatility", "k", "s"),
    {"underlying": (*ROLES["underlying"], "id"), "strike": ("k",), "spot": ("s",)}
    | {"forward": ("f", "forward"), "moneyness": ()},
)
IVOLATILITY = QuoteLayout(
    "IVolatility surface",
    ("period", "out-of-the-money %", "call/put", "iv"),
    {"days": ("period",), "distance": ("out-of-the-money %",), "delta": (), "moneyness": ()},
    day_first=False,
)
OPTIONSDX = QuoteLayout(
    "optionsDX", ("quote_date", "underlying_last", "c_bid", "p_bid"), day_first=False, american=True
)
CBOE_1545 = _cboe("Cboe DataShop, quotes at 15:45", "1545")
CBOE_CLOSE = _cboe("Cboe DataShop, quotes at the close", "eod")
FORWARD_CALLS = QuoteLayout(
    "undiscounted calls by expiry in years",
    ("expiry", "strike", "call_fv"),
    {"tau": ("expiry",), "expiry": (), "call_price": ("call_fv",), "side": ("quote",), "iv": ()},
)
BLOOMBERG = QuoteLayout("Bloomberg, one column a field")
LABELLED = QuoteLayout(
    "smiles at labels such as 25P or 25D RR",
    headers={"iv": (*ROLES["iv"], "vol", "mid", "value"), "price": (), "strike": (), "delta": ()},
)
PLAIN = QuoteLayout("one quote a row")

VENDORS = (
    OPTIONMETRICS_PRICES,
    DELTA_SURFACE,
    OPTIONMETRICS_SURFACE,
    IVOLATILITY,
    OPTIONSDX,
    CBOE_1545,
    CBOE_CLOSE,
    FORWARD_CALLS,
    QuoteLayout(
        "Cboe delayed quotes",
        ("calls", "puts", "call_last_sale"),
        day_first=False,
        american=True,
        spot_in_title=r"Last: *([\d,]*\.?\d+)",
    ),
    # The yield is only part of ORATS's carry, so forwards are left to put-call parity.
    QuoteLayout(
        "ORATS",
        ("expir_date", "stk_px", "c_bid_px"),
        {"spot": ("spot_px", "stk_px"), "rate": ("i_rate",), "delta": ()},
        day_first=False,
        american=True,
    ),
    QuoteLayout(
        "Barchart",
        ("price~", "strike"),
        {"spot": ("price~",), "price": ("mid", "midpoint", "last", "latest"), "time": ()},
        day_first=False,
        american=True,
    ),
    QuoteLayout(
        "IVolatility surface with moneyness",
        ("period", "call/put", "iv", "moneyness"),
        {"days": ("period",)},
        day_first=False,
    ),
    QuoteLayout("NSE bhavcopy", ("expiry_dt", "strike_pr", "option_typ"), day_first=True),
    QuoteLayout(
        "NSE bhavcopy, UDiFF", ("xpry_dt", "strk_pric"), {"price": ("sttlm_pric", "cls_pric")}
    ),
    QuoteLayout("Databento", ("bid_px_00", "ask_px_00"), {"price": ()}, american=True),
    QuoteLayout(
        "Polygon aggregates",
        ("ticker", "window_start", "close"),
        {"date": ("window_start",), "time": ("window_start",), "price": ("close",)},
        american=True,
    ),
    QuoteLayout(
        "TAIFEX",
        ("交易日期", "契約", "履約價", "買賣權"),
        {"date": ("交易日期",), "underlying": ("契約",), "expiry": ("契約到期日",)}
        | {"strike": ("履約價",), "type": ("買賣權",), "price": ("結算價", "收盤價")}
        | {"bid": ("最後最佳買價",), "ask": ("最後最佳賣價",)},
    ),
    QuoteLayout("Yahoo Finance", ("contract_symbol", "last_trade_date"), american=True),
    QuoteLayout(
        "Deribit",
        ("mark_iv", "underlying_price"),
        {"spot": ("index_price", "estimated_delivery_price", *ROLES["spot"])}
        | {"future": ("underlying_price",)},
        habit="coin",
        marked=True,
    ),
    QuoteLayout("ThetaData", ("expiration", "strike", "right"), habit="thousandths"),
)
"""The layouts that are told by their signatures. The first that fits a table wins."""


@dataclass(frozen=True)
class BloombergField:
    """A column of volatilities at one point, and the column of its underlying's spot."""

    column: str
    spot: str | None
    underlying: str | None
    days: int
    moneyness: float


def bloomberg_fields(table: Table) -> list[BloombergField]:
    """Return a table's columns of Bloomberg volatilities, by underlying, expiry and moneyness."""
    spot_columns = {}
    for match in filter(None, map(BLOOMBERG_SPOT.fullmatch, table.cells)):
        spot_columns[underlying_name(match[1] or "")] = match.string
    points = []
    for match in filter(None, map(BLOOMBERG_VOL.fullmatch, table.cells)):
        count, unit, percent, suffix = match.groups()
        name = underlying_name(suffix or "")
        point = BloombergField(
            column=match.string,
            spot=spot_columns.get(name),
            underlying=name or None,
            days=int(count) * 365 // 12 if unit.upper() == "MTH" else int(count),
            moneyness=float(percent) / 100,
        )
        points.append(point)
    return sorted(points, key=lambda point: (point.underlying or "", point.days, point.moneyness))


def type_word(text: str) -> str:
    """Return the form in which words for call and put are compared. It keeps the sign of -1."""
    text = tidy(text)
    return text.removeprefix("+") if re.fullmatch(r"[+-]?\d+", text) else keyword(text)


def labelled_point(label: str) -> tuple[str, float] | None:
    """Return the kind (atm, c, p, rr or bf) and the delta's size in the likes of "25D RR"."""
    text = _bare_label(label)
    if text in _ATM_LABELS:
        return "atm", 0.5
    size = r"([1-4][05]|5)(?:d|delta|\u03b4)?"
    for kind, words in _POINT_WORDS.items():
        match = re.fullmatch(rf"{size}(?:{words})|(?:{words}){size}", text)
        if match:
            return kind, int(match[1] or match[2]) / 100
    return None


def atm_convention(label: str) -> str:
    """Return the strike that a label such as ATMF names; empty if it leaves that open, like ATM."""
    return _ATM_LABELS.get(_bare_label(label), "")


def _bare_label(label: str) -> str:
    return re.sub(r"(vol|iv)$", "", keyword(label))
