"""What the headers and words of a book mean, in the product's own layout and in brokers'."""

import re
from collections.abc import Mapping, Sequence
from functools import partial

from nsde_risk.errors import InputError
from nsde_risk.io.quotes.layouts import OPTION_TYPES
from nsde_risk.io.quotes.layouts import ROLES as QUOTE_ROLES
from nsde_risk.io.tables.headers import Known, SectionHeading, WantedColumns
from nsde_risk.io.tables.sources import is_one_of
from nsde_risk.io.tables.text import keyword

# Headers are compared by `keyword`, and of several that are present the first listed wins.
_SYNONYMS = {
    "underlying": "underlying_symbol underlying_ticker ticker symbol secid tradingsymbol "
    "instrument security product produkt produit producto prodotto produto",
    "contract": "contract_symbol option_symbol option_code occ_symbol osi_symbol local_symbol "
    "instrument_name financial_instrument symbol ticker instrument security",
    "second_symbol": "",
    "description": "security_description investment_name",
    "type": f"{' '.join(QUOTE_ROLES['type'])} call_or_put put_or_call p_c kind",
    "asset_class": "asset_category asset_type security_type sec_type instrument_type "
    "contract_type product_type",
    "expiry": " ".join(QUOTE_ROLES["expiry"]),
    "strike": " ".join(QUOTE_ROLES["strike"]),
    "quantity": "qty qty_quantity contracts lots position net_quantity net_qty net_position pos "
    "shares units aantal anzahl cantidad quantité quantità",
    "lots": "contracts",
    "long": "long_quantity long_qty buy_quantity buy_qty bought buy",
    "short": "short_quantity short_qty sell_quantity sell_qty sold sell",
    "multiplier": "mult contract_multiplier contract_size lot_size point_value",
    "deliverable": "deliverable_units",
    "portfolio": "sub_book book",
    "side": "buy_sell long_short direction b_s l_s action position_side bought_sold position",
    "currency": "ccy currency_primary currency_code crncy",
    "root": " ".join(QUOTE_ROLES["root"]),
    "date": "report_date position_date as_of_date as_of valuation_date business_date cob_date "
    "statement_date snapshot_date",
    "exercise": "exercise_style exercise_type option_style",
    "future_expiry": "futures_expiry underlying_expiry future_expiration underlying_expiration",
    "detail": "level_of_detail data_discriminator",
    "account": "client_account_id account_number account_id",
}
# These two roles' own names come last. Beside a mark, a column called price is what was paid.
_PRICE_HEADERS = (
    "book_price mark mark_price market_price close_price last_price current_price last ltp "
    "share_price closing_price slotkoers schlusskurs price"
)
_VALUE_HEADERS = (
    "market_value mkt_value mkt_val mkt_val_market_value mark_value current_value cur_val "
    "position_value local_value net_liq value"
)

ROLES = {role: (role, *names.split()) for role, names in _SYNONYMS.items()}
"""What a book's column can mean (the keys of ``columns``), and the headers that mean it."""
ROLES["price"] = tuple(_PRICE_HEADERS.split())
ROLES["value"] = tuple(_VALUE_HEADERS.split())

ISIN_HEADERS = ("symbol_isin", "symbool_isin", "symbole_isin", "ticker_isin", "code_isin")
"""DEGIRO's second column. Its others are known by their place, since their language varies."""


def _meanings(**words: str) -> dict[str, str]:
    """Map each word to its meaning, given the words of each meaning with spaces between them."""
    return {keyword(word): meaning for meaning, text in words.items() for word in text.split()}


KINDS = {word: "call" if is_call else "put" for word, is_call in OPTION_TYPES.items()} | _meanings(
    call="call_option",
    put="put_option",
    option="option options opt optn op equity_option index_option equity_and_index_options "
    "optidx optstk us_option stock_option stock_index_option",
    futures_option="fop futures_option future_option options_on_futures",
    future="future futures fut futidx futstk contract_futures",
    underlying="underlying spot stock stocks stk index equity equities eq etf etfs share shares "
    "common_stock etfs_closed_end_funds us_equity adr collective_investment",
    cash="cash cash_and_money_market money_market cash_equivalent cash_equivalents",
)
"""What a word in a column of types or asset classes makes of its row."""

SIDES = _meanings(
    long="long buy l b bought bot buy_to_open buy_to_close bto btc",
    short="short sell s sold sld written sell_short short_sell sell_to_open sell_to_close sto stc",
)
SIGNS = {"1": "long", "+1": "long", "+": "long", "-1": "short"}
ACCOUNT_TYPES = frozenset({"cash", "margin", "short", "financing"})
STYLES = frozenset({"european", "american"})
EXERCISE = {"": ""} | _meanings(american="american a am amer", european="european e eu euro")
DETAILS = _meanings(summary="summary", lot="lot lots tax_lot")

CASH_LABEL = (
    r"(?i)((futures|usd|eur|gbp) )?cash( .*)?|pending activity|[a-z]{4,5}\*\*|.*money market.*"
)
"""What stands for cash in place of a symbol. Fidelity stars the fund that holds the cash."""

_SHARED_ROLES = ("account", "portfolio", "date", "underlying", "expiry")
"""The roles that a file may state once for many positions. An account's currency or type is not
that of its positions, so those are not among them."""
_POSITIONS_TITLE = re.compile(
    r"((open|long|short|current|stock|options?|futures?) )*(positions?|holdings)", re.I
)
_TRADES_TITLE = re.compile(r"trade|order|transaction|history|transfer|performance|activity", re.I)
_OTHER_TITLE = re.compile(
    r"(forex|cash) balances?|watch ?list|(closed|realized|realised) (positions?|gains?.*)"
    r"|.*\b(accruals?|lent|borrowed|corporate actions?)",
    re.I,
)
_is_trade_header = is_one_of(("exec_time", "pos_effect", "transaction_type", "time_placed"))
_EVENT_DATE_HEADER = re.compile(r"^(?!exp|matur|last ?trad).*(date|time)", re.I)


def wanted(columns: Mapping[str, str | None]) -> WantedColumns:
    """Return how to find the tables of positions in a file, given the user's own headers."""
    if not isinstance(columns, Mapping):
        raise InputError("columns maps roles to headers, as in {quantity: Nominal}.")
    for role in columns.keys() - ROLES.keys():
        raise InputError(
            f"columns: {role!r} is not a role. Write role: header, as in {{quantity: Nominal}}. "
            f"The roles are {', '.join(ROLES)}."
        )
    headers = {role: (*names, str(columns.get(role) or role)) for role, names in ROLES.items()}
    is_size = is_one_of([*headers["quantity"], *headers["long"]])
    is_mark = is_one_of(set(headers["price"] + headers["value"]) - {"price"})
    # Statements repeat a header such as Value, which would be refused if it were a known one.
    del headers["value"]
    known = is_one_of([*ISIN_HEADERS, *(name for names in headers.values() for name in names)])
    sections = partial(_hold_positions, is_size=is_size, is_mark=is_mark)
    shared = is_one_of([name for role in _SHARED_ROLES for name in headers[role]])
    return WantedColumns(known, all_columns=True, sections=sections, shared=shared)


def _hold_positions(
    headings: Sequence[SectionHeading], is_size: Known, is_mark: Known
) -> list[bool]:
    """Tell whether each table of a statement holds positions.

    Trades, dividends and loans of stock have symbols and quantities too. They differ from positions
    in their title, or in having dates of their own and no value of the day.
    """
    with_quantity = [heading for heading in headings if any(map(is_size, heading.header))]
    some_are_marked = any(is_mark(name) for heading in with_quantity for name in heading.header)
    declared_headers = [
        each.header for each in with_quantity if _POSITIONS_TITLE.fullmatch(each.title)
    ]

    def holds_positions(heading: SectionHeading) -> bool:
        if heading not in with_quantity or any(map(_is_trade_header, heading.header)):
            return False
        is_declared = _POSITIONS_TITLE.fullmatch(heading.title) is not None
        if is_declared or heading.is_tagged:
            return is_declared
        if _OTHER_TITLE.fullmatch(heading.title):
            return False
        # An account may be called "Trades", but its positions have no time of execution.
        if not any(map(_EVENT_DATE_HEADER.search, heading.header)):
            return True
        if _TRADES_TITLE.search(heading.title) and "position" not in heading.title.lower():
            return False
        is_marked = any(map(is_mark, heading.header))
        is_like_declared = heading.header in declared_headers
        return is_marked or is_like_declared or not (some_are_marked or declared_headers)

    return [holds_positions(heading) for heading in headings]
