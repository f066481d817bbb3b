"""The spellings of currencies."""

from nsde_risk.io.tables.text import tidy

# Pence differ from pounds by the case of one letter.
_SPELLINGS = {"GBp": "GBX", "$": "USD", "US$": "USD", "€": "EUR", "£": "GBP", "RMB": "CNY"}


def currency_code(text: str) -> str:
    """The one spelling of a currency: ``usd`` and ``$`` are USD."""
    text = tidy(text)
    return _SPELLINGS.get(text, _SPELLINGS.get(text.upper(), text.upper()))
