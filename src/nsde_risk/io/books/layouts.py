"""What the headers and words of a book mean, in the product's own layout and in brokers'."""

import re
from collections.abc import Mapping

from nsde_risk.errors import InputError
from nsde_risk.io.quotes.layouts import OPTION_TYPES
from nsde_risk.io.quotes.layouts import ROLES as QUOTE_ROLES
from nsde_risk.io.tables.headers import Wanted
from nsde_risk.io.tables.sources import is_one_of
from nsde_risk.io.tables.text import keyword

# Headers are compared by `keyword`, and of several that are present the first listed wins.
_SYNONYMS = {
    "underlying": "underlying_symbol underlying_ticker ticker symbol secid tradingsymbol "
    "instrument security",
    "contract": "contract_symbol option_symbol option_code occ_symbol osi_symbol local_symbol "
    "instrument_name financial_instrument symbol ticker instrument security",
    "description": "security_description investment_name",
    "type": f"{' '.join(QUOTE_ROLES['type'])} call_or_put put_or_call p_c kind",
    "asset_class": "asset_category asset_type security_type sec_type instrument_type "
    "contract_type product_type",
    "expiry": f"{' '.join(QUOTE_ROLES['expiry'])} last_trade_date_or_contract_month",
    "strike": " ".join(QUOTE_ROLES["strike"]),
    "quantity": "qty qty_quantity contracts lots position net_quantity net_qty net_position pos "
    "shares units",
    "lots": "contracts",
    "long": "long_quantity long_qty buy_quantity buy_qty bought buy",
    "short": "short_quantity short_qty sell_quantity sell_qty sold sell",
    "multiplier": "mult contract_multiplier contract_size lot_size point_value",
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
ROLES = {role: (role, *names.split()) for role, names in _SYNONYMS.items()}
"""What a book's column can mean (the keys of ``columns``), and the headers that mean it."""
# Beside a mark, a column called price is what was paid.
ROLES["price"] = ("book_price", "mark", "mark_price", "market_price", "close_price", "last_price")
ROLES["price"] += ("current_price", "last", "ltp", "share_price", "price")


def _meanings(**words: str) -> dict[str, str]:
    return {keyword(word): meaning for meaning, text in words.items() for word in text.split()}


KINDS = {word: "call" if is_call else "put" for word, is_call in OPTION_TYPES.items()} | _meanings(
    call="call_option",
    put="put_option",
    option="option options opt optn op equity_option index_option equity_and_index_options "
    "optidx optstk",
    futures_option="fop futures_option future_option options_on_futures",
    future="future futures fut futidx futstk",
    underlying="underlying spot stock stocks stk index equity equities eq etf etfs share shares "
    "common_stock etfs_closed_end_funds",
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
"""In place of a symbol. Fidelity stars the fund in which an account's cash is held."""

_TRADES = re.compile(r"trade|order|transaction|history|transfer|performance|activity", re.I)
_TRADE_HEADERS = is_one_of(("exec_time", "pos_effect", "transaction_type", "time_placed"))


def wanted(columns: Mapping[str, str | None]) -> Wanted:
    """How to find the positions in a file, given the user's own headers."""
    if not isinstance(columns, Mapping):
        raise InputError("columns maps roles to headers, as in {quantity: Nominal}.")
    for role in columns.keys() - ROLES.keys():
        raise InputError(
            f"columns: {role!r} is not a role. Write role: header, as in {{quantity: Nominal}}. "
            f"The roles are {', '.join(ROLES)}."
        )
    headers = {role: (*names, str(columns.get(role) or role)) for role, names in ROLES.items()}
    is_size = is_one_of([*headers["quantity"], *headers["long"]])

    def holds_positions(title: str, header: list[str]) -> bool:
        trades = _TRADES.search(title) and "position" not in title.lower()
        # An account may be called "Trades", but its positions have no time of execution.
        timed = any(re.search("^(?!exp).*(date|time)", name, re.I) for name in header)
        is_history = (trades and timed) or any(map(_TRADE_HEADERS, header))
        if re.fullmatch(r"(forex|cash) balances?", title, re.I):
            return False
        return any(map(is_size, header)) and not is_history

    known = is_one_of([name for names in headers.values() for name in names])
    return Wanted(known, all_columns=True, section=holds_positions)
