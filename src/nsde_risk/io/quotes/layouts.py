"""Which column holds what: the product's names, their synonyms, and vendors' layouts."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache

from nsde_risk.io.contracts.names import underlying_name
from nsde_risk.io.contracts.symbols import holds_symbols
from nsde_risk.io.tables.columns import Table
from nsde_risk.io.tables.records import JSON_KEY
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
# With a call and a put on one row, each of these roles is there twice.
_SYNONYMS |= {
    f"{side}_{role}": " ".join(
        f"{prefix}_{name}"
        for name in (role, *_SYNONYMS[role].split())
        for prefix in (side, f"{side}s", side[0], f"{side[0]}e")
    )
    + f" {role}_{side}" * (role != "contract")
    + f" {side}s {side[0]}_opra" * (role == "contract")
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

_POINTS = {"c": "c|call", "p": "p|put", "rr": "rr|riskreversal", "bf": "bf|fly|bfly|butterfly|str"}
_ATM_LABELS = {"atm": "", "atmf": "forward", "atmfwd": "forward", "atmforward": "forward"}
_ATM_LABELS |= dict.fromkeys(("dns", "atmdns", "atmdn"), "delta_neutral")
_BLOOMBERG_VOL = re.compile(r"(\d+)(MTH|DAY)_IMPVOL_(\d+(?:\.\d+)?)%MNY_DF(?:[_ ](.+))?", re.I)
_BLOOMBERG_SPOT = re.compile(r"PX_LAST(?:[_ ](.+))?", re.I)


@dataclass(frozen=True)
class Layout:
    """A vendor's file, known by the headers in ``signature``.

    Attributes:
        headers: for some roles, the headers to use in place of those in ``ROLES``.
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
    return Layout(
        name, ("underlying_symbol", f"bid_{time}", f"ask_{time}"), headers, False, american=True
    )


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
    delta="spot",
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
OPTIONSDX = Layout(
    "optionsDX", ("quote_date", "underlying_last", "c_bid", "p_bid"), {}, False, american=True
)
CBOE_1545 = _cboe("Cboe DataShop, quotes at 15:45", "1545")
CBOE_CLOSE = _cboe("Cboe DataShop, quotes at the close", "eod")
FORWARD_CALLS = Layout(
    "undiscounted calls by expiry in years",
    ("expiry", "strike", "call_fv"),
    {"tau": ("expiry",), "expiry": (), "call_price": ("call_fv",), "side": ("quote",), "iv": ()},
)
BLOOMBERG = Layout("Bloomberg, one column a field")
LABELLED = Layout(
    "smiles at labels such as 25P or 25D RR",
    headers={"iv": (*ROLES["iv"], "vol", "mid", "value"), "price": (), "strike": (), "delta": ()},
)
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
    Layout(
        "Cboe delayed quotes",
        ("calls", "puts", "call_last_sale"),
        day_first=False,
        american=True,
        spot_in_title=r"Last: *([\d,]*\.?\d+)",
    ),
    # The yield is only part of ORATS's carry, so forwards are left to put-call parity.
    Layout(
        "ORATS",
        ("expir_date", "stk_px", "c_bid_px"),
        {"spot": ("spot_px", "stk_px"), "rate": ("i_rate",), "delta": ()},
        day_first=False,
        american=True,
    ),
    Layout(
        "Barchart",
        ("price~", "strike"),
        {"spot": ("price~",), "price": ("mid", "midpoint", "last", "latest"), "time": ()},
        day_first=False,
        american=True,
    ),
    Layout(
        "IVolatility surface with moneyness",
        ("period", "call/put", "iv", "moneyness"),
        {"days": ("period",)},
        day_first=False,
    ),
    Layout("NSE bhavcopy", ("expiry_dt", "strike_pr", "option_typ"), day_first=True),
    Layout("NSE bhavcopy, UDiFF", ("xpry_dt", "strk_pric"), {"price": ("sttlm_pric", "cls_pric")}),
    Layout("Databento", ("bid_px_00", "ask_px_00"), {"price": ()}, american=True),
    Layout(
        "Polygon aggregates",
        ("ticker", "window_start", "close"),
        {"date": ("window_start",), "time": ("window_start",), "price": ("close",)},
        american=True,
    ),
    Layout(
        "TAIFEX",
        ("交易日期", "契約", "履約價", "買賣權"),
        {"date": ("交易日期",), "underlying": ("契約",), "expiry": ("契約到期日",)}
        | {"strike": ("履約價",), "type": ("買賣權",), "price": ("結算價", "收盤價")}
        | {"bid": ("最後最佳買價",), "ask": ("最後最佳賣價",)},
    ),
    Layout("Yahoo Finance", ("contract_symbol", "last_trade_date"), american=True),
    Layout(
        "Deribit",
        ("mark_iv", "underlying_price"),
        {"spot": ("index_price", "estimated_delivery_price", *ROLES["spot"])}
        | {"future": ("underlying_price",)},
        habit="coin",
        marked=True,
    ),
    Layout("ThetaData", ("expiration", "strike", "right"), habit="thousandths"),
)
_KNOWN = frozenset(
    keyword(header)
    for headers in (
        *ROLES.values(),
        OTHER_NAMES,
        ("side", "option", JSON_KEY),
        LABELLED.headers["iv"],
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


@lru_cache(maxsize=4096)
def is_known(header: str) -> bool:
    """Whether any layout has a use for a column."""
    if not re.search(r"[^\W\d_]", header):  # the search for the header meets mostly numbers
        return False
    text = tidy(header)
    is_field = any(pattern.fullmatch(text) for pattern in (_BLOOMBERG_VOL, _BLOOMBERG_SPOT))
    return keyword(header) in _KNOWN or is_field or labelled_point(header) is not None


def type_word(text: str) -> str:
    """The form in which words for call and put are compared. The sign tells -1 from 1."""
    text = tidy(text)
    return text.removeprefix("+") if re.fullmatch(r"[+-]?\d+", text) else keyword(text)


def labelled_point(label: str) -> tuple[str, float] | None:
    """The kind (atm, c, p, rr or bf) and the size of the delta in the likes of "25D RR"."""
    text = re.sub(r"(vol|iv)$", "", keyword(label))
    if text in _ATM_LABELS:
        return "atm", 0.5
    size = r"([1-4][05]|5)(?:d|delta|\u03b4)?"
    for kind, words in _POINTS.items():
        if found := re.fullmatch(rf"{size}(?:{words})|(?:{words}){size}", text):
            return kind, int(found[1] or found[2]) / 100
    return None


def atm_convention(label: str) -> str:
    """The strike that a label such as ATMF names; empty if it leaves that open, as ATM does."""
    return _ATM_LABELS.get(re.sub(r"(vol|iv)$", "", keyword(label)), "")


def label_column(table: Table) -> str | None:
    """The column whose cells are such labels, if there is one."""
    for column in filter(None, map(table.find, (*ROLES["label"], "delta", "strike"))):
        cells = table.cells[column].head(20)
        if (
            sum(isinstance(cell, str) and bool(labelled_point(cell)) for cell in cells)
            > len(cells) / 2
        ):
            return column
    return None


def name_sides(header: list[str], titles: Sequence[str]) -> list[str]:
    """Where the same headers stand left and right of the strike, say which side each is."""
    # pandas numbers the second of two equal headers.
    present = set(header)
    bare = [re.sub(r"\.1$", "", name) if name[:-2] in present else name for name in header]
    words = [keyword(name) for name in bare]
    strikes = [n for n, word in enumerate(words) if word in map(keyword, ROLES["strike"])]
    if len(strikes) != 1:
        return header
    middle = strikes[0]
    twice = set(words[:middle]) & set(words[middle + 1 :]) - {""}
    if not twice & {keyword(name) for role in ("price", "bid", "iv") for name in ROLES[role]}:
        return header
    hints = [
        w
        for w in (*words, *"".join(titles[-1:]).lower().split(", "))
        if w in ("calls", "puts", "call", "put")
    ]
    left, right = ("Put", "Call") if hints[:1] in (["puts"], ["put"]) else ("Call", "Put")
    per_row = {keyword(name) for role in ("date", "expiry", "underlying") for name in ROLES[role]}
    names = []
    for n, (name, word) in enumerate(zip(bare, words, strict=True)):
        shared = word not in twice or (word in per_row - {"symbol"} and n < middle)
        side = left if n < middle else right
        names.append(name if shared else f"{side} {'Contract' if word == 'symbol' else name}")
    return names


def recognise(table: Table) -> Layout:
    if any(_BLOOMBERG_VOL.fullmatch(column) for column in table.cells):
        return BLOOMBERG
    points = [column for column in table.cells if labelled_point(column)]
    if (len(points) > 1 and not table.find(*ROLES["strike"])) or label_column(table):
        return LABELLED
    present = set(map(_signed, table.cells))
    return next((v for v in _VENDORS if present >= set(map(_signed, v.signature))), PLAIN)


def _signed(header: str) -> str:
    """Only a tilde tells Barchart's price of the underlying from an option's."""
    return keyword(header) + "~" * header.endswith("~")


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
    if "underlying" in columns and holds_symbols(table.cells[columns["underlying"]]):
        symbols = columns.pop("underlying")
        if "contract" not in mapped:
            columns["contract"] = symbols
    elif "contract" not in columns and mapping.get("contract", True):
        for column in filter(None, map(table.find, ("symbol", "ticker", "option", JSON_KEY))):
            if holds_symbols(table.cells[column]):
                columns["contract"] = column
    for side in map(table.find, ("side", JSON_KEY)) if mapping.get("type", True) else ():
        if side is None or side in taken:
            continue
        if keyword(str(table.cells[side].head(1).squeeze())) in OPTION_TYPES:
            columns.setdefault("type", side)  # elsewhere it is the side of a trade
    other = table.find(*OTHER_NAMES) if mapping.get("underlying", True) else None
    if other and other not in taken:
        columns.setdefault("underlying", other)
    if layout is LABELLED and "label" not in mapped:
        columns.pop("label", None)
        if labels := label_column(table):
            columns["label"] = labels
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
