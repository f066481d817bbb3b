"""The format of a long file of chains, inferred once before its pieces are read."""

from copy import deepcopy
from dataclasses import replace
from functools import partial

from nsde_risk.io.pieces import PieceRunner
from nsde_risk.io.quotes.chains import parse_chain
from nsde_risk.io.quotes.checks.log import QualityLog
from nsde_risk.io.quotes.checks.moments import one_moment
from nsde_risk.io.quotes.checks.scale import conversions_shown, possible_conversions
from nsde_risk.io.quotes.days import ChainTable, Date
from nsde_risk.io.quotes.fields import QuoteFields
from nsde_risk.io.quotes.file_format import Conversion, FileFormat
from nsde_risk.io.quotes.reader import ignoring_overflow
from nsde_risk.io.quotes.roles import assign_columns
from nsde_risk.io.quotes.settings import ReadSettings
from nsde_risk.io.quotes.tallies import Tallies
from nsde_risk.io.tables.columns import Table
from nsde_risk.io.tables.notation import infer_notation

_DATE_ROLES = ("date", "expiry", "last_trade")


def infer_format(table: ChainTable, settings: ReadSettings, runner: PieceRunner) -> FileFormat:
    """Return the settled format of a table.

    Its sample gives all but the conversions, since put-call parity needs whole days. Where the
    sample leaves a conversion possible, the first piece in which parity says anything decides.

    Raises:
        InputError: if the table can be read in two ways, or its sample cannot be read at all.
    """
    dates = sorted(table.sizes)
    key = ("format", table.key(dates), settings.of_any_day)
    from_sample = partial(_parse_sample, table.sample, settings)
    file_format, undecided = runner.cache("file days", key, from_sample)

    conversions = []
    sizes = [table.sizes[date] for date in dates]
    for piece in runner.cut(sizes, [(table.name, date) for date in dates]):
        if not undecided:
            break
        key = ("conversions", (table.key(dates[piece]), file_format), settings.of_any_day)
        from_parity = partial(_ask_parity, table, dates[piece], file_format, settings)
        is_shown = runner.cache("checked days", key, from_parity)
        conversions += [each for each in undecided if is_shown.get(each)]
        undecided = [each for each in undecided if each not in is_shown]
    return replace(file_format, conversions=tuple(sorted(conversions)))


def fields_of_piece(
    rows: Table, file_format: FileFormat | None, settings: ReadSettings, tallies: Tallies
) -> QuoteFields:
    """Return a table's rows in one piece, ready to parse. A format is needed unless it has all."""
    if file_format is None:
        return replace(assign_columns(rows, settings), tallies=tallies)
    rows = replace(rows, notation=file_format.notation)
    fields = assign_columns(rows, settings, strict=False)
    # Pieces are parsed side by side, so each gets a copy.
    file_format = deepcopy(file_format)
    return replace(fields, columns=file_format.columns, format=file_format, tallies=tallies)


@ignoring_overflow
def _parse_sample(sample: Table, settings: ReadSettings) -> tuple[FileFormat, list[Conversion]]:
    """Return the format that parsing the sample fills in, and the conversions that it allows."""
    # The sample has no whole days, so its counts of faulty days are never judged.
    fields = replace(assign_columns(sample, settings), tallies=Tallies(deferred=True))
    quotes = parse_chain(fields, dated=True)
    date_columns = [fields.columns[role] for role in _DATE_ROLES if fields.has(role)]
    file_format = fields.format
    file_format.notation = infer_notation(sample.cells, date_columns)
    file_format.columns = fields.columns
    file_format.is_settled = True
    if file_format.futures is not None:
        file_format.futures.is_settled = True
    return file_format, possible_conversions(quotes)


@ignoring_overflow
def _ask_parity(
    table: ChainTable, dates: list[Date], file_format: FileFormat, settings: ReadSettings
) -> dict[Conversion, bool]:
    """Return whether these days show each conversion, for the underlyings with any evidence."""
    unreported = QualityLog(Tallies(deferred=True))
    rows = table.rows(dates, keep=True)
    fields = fields_of_piece(rows, file_format, settings, unreported.tallies)
    quotes = parse_chain(fields, dated=True).reset_index(drop=True)
    quotes = one_moment(quotes, settings.repeats, lambda _: None, unreported)
    return conversions_shown(quotes, settings) if len(quotes) else {}
