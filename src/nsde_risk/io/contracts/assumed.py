"""What is assumed of underlyings from their names, in words for the user."""

from collections.abc import Iterable

from nsde_risk.io.contracts.known import ContractFacts, facts_of

_MOST_NAMED = 20
_KINDS = {
    "index": "on an index",
    "stock": "on a stock",
    "fund": "on a fund",
    "future": "on futures",
    "coin": "on a coin",
    "volatility": "on a volatility index",
}
_SETTLEMENTS = {"cash": "settled in cash", "delivery": "settled by delivery"}
_TIMES = {"open": "expiring at the open", "monthly_open": "the monthly root expiring at the open"}


def assumed_terms(underlyings: Iterable[str]) -> list[str]:
    """Return a sentence on each known name, and one on all the others.

    Keys and a file's own columns come before any of this.

    >>> assumed_terms(["DAX"])
    ['DAX: options on an index, European, settled in cash, in EUR, calendar XEUR.']
    """
    names = sorted(set(underlyings))
    unknown = [name for name in names if facts_of(name) == ContractFacts()]
    lines = [f"{name}: {_described(facts_of(name))}." for name in names if name not in unknown]
    if unknown:
        more = f" and {len(unknown) - _MOST_NAMED:,} more" if len(unknown) > _MOST_NAMED else ""
        lines.append(
            f"{', '.join(unknown[:_MOST_NAMED])}{more}: not in the table of known contracts, so "
            "the name gives no currency, calendar or style of exercise."
        )
    return lines


def _described(facts: ContractFacts) -> str:
    """Return what is known of a name as a list of phrases, with commas between them."""
    terms = [
        f"options {_KINDS[facts.kind]}" if facts.kind else "",
        facts.exercise.capitalize(),
        _SETTLEMENTS.get(facts.settlement, ""),
        _TIMES.get(facts.settles_at, ""),
        f"in {facts.currency}" if facts.currency else "",
        f"calendar {facts.calendar}" if facts.calendar else "",
    ]
    return ", ".join(term for term in terms if term) or "only a multiplier is known"
