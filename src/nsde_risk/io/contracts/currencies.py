"""The spellings of currencies."""

from nsde_risk.io.tables.text import tidy

# Pence differ from pounds by the case of one letter.
_SPELLINGS = {"GBp": "GBX", "$": "USD", "US$": "USD", "€": "EUR", "£": "GBP", "RMB": "CNY"}
_SPELLINGS |= {"ZAc": "ZAC", "ZAX": "ZAC"}
_CENTS = {"GBX": "GBP", "ZAC": "ZAR", "ILA": "ILS", "USX": "USD"}
"""The hundredths in which some exchanges quote, with the currency of each."""


def currency_code(text: str) -> str:
    """Return the standard spelling of a currency: ``usd`` and ``$`` are USD."""
    text = tidy(text)
    return _SPELLINGS.get(text, _SPELLINGS.get(text.upper(), text.upper()))


def major_unit(code: str) -> tuple[str, float]:
    """Return the currency of which ``code`` is a unit, and what the unit is worth in it.

    >>> major_unit("GBX"), major_unit("USD")
    (('GBP', 0.01), ('USD', 1.0))
    """
    return (_CENTS[code], 0.01) if code in _CENTS else (code, 1.0)
