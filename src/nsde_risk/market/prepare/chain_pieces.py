"""One underlying's chains, repaired piece by piece.

A piece needs only one thing of those before it: what their curves left in a ``Memory``. So the
next piece can start once the curves of this one are known, while its days are still repaired.
"""

import copy
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, replace

import pandas as pd

from nsde_risk.io.contracts.listings import Style
from nsde_risk.io.pieces import Work
from nsde_risk.io.quotes.history import ChainPart
from nsde_risk.market.prepare.american import split_exercise
from nsde_risk.market.prepare.chain_days import chain_days
from nsde_risk.market.prepare.day import RepairedDay, repair_day
from nsde_risk.market.prepare.findings import Finding, Findings
from nsde_risk.market.prepare.forwards import Earlier, Memory
from nsde_risk.market.prepare.listed_days import Chains, judged_chains
from nsde_risk.market.prepare.settings import PrepareSettings
from nsde_risk.numerics.arrays import Dates
from nsde_risk.parallel import ordered_map


@dataclass(frozen=True, eq=False)
class _Piece:
    days: list[RepairedDay]
    chains: Chains
    findings: list[Finding]
    memory: Memory


def repaired_chains(
    parts: Sequence[ChainPart],
    surfaces: Dates,
    style: Style,
    settings: PrepareSettings,
    findings: Findings,
    work: Work,
) -> tuple[list[RepairedDay], Chains]:
    """The days in order, and each day's own quotes. The dates of ``surfaces`` are left out."""
    # Only what bears on a day's repair, so that the other keys can change without redoing it.
    settings = replace(settings, lattice_days=(), lattice_deltas=(), calendar=None)
    style = Style(bool(style.american), bool(style.american and style.on_futures))

    def jobs() -> Iterator[tuple[Sequence[ChainPart], Future[Memory], Future[Memory]]]:
        before = Future[Memory]()
        before.set_result(Memory(Earlier))
        keys = [(findings.underlying, part.dates, part.rows) for part in parts]
        for piece in work.cut([part.rows for part in parts], keys):
            yield parts[piece], before, (before := Future[Memory]())

    def prepared(job: tuple[Sequence[ChainPart], Future[Memory], Future[Memory]]) -> _Piece:
        own, before, after = job
        try:
            twice = surfaces[(surfaces >= own[0].dates[0]) & (surfaces <= own[-1].dates[-1])]
            given = findings.underlying, twice, style, settings, before.result()
            key = [(part.content, part.listed) for part in own], *given
            piece = work.cache(
                "repaired days", key, lambda: _prepare(own, *given, after.set_result)
            )
        except BaseException as error:
            if not after.done():
                after.set_exception(error)
            raise
        if not after.done():
            after.set_result(piece.memory)
        return piece

    days, chains = list[RepairedDay](), Chains()
    zeros: dict[str, int] = {}
    for piece in ordered_map(prepared, jobs(), work.threads):
        days += piece.days
        chains |= piece.chains
        for row in piece.findings:
            # The days that have no curve at all come first, and count as one finding.
            at = zeros.setdefault(row.check, len(findings.rows)) if row.is_zero_curve else None
            if at is None or at == len(findings.rows):
                findings.rows.append(row)
            else:
                findings.rows[at] = findings.rows[at]._replace(
                    size=findings.rows[at].size + row.size
                )
    return days, chains


def _prepare(
    parts: Sequence[ChainPart],
    name: str,
    surfaces: Dates,
    style: Style,
    settings: PrepareSettings,
    memory: Memory,
    hand_on: Callable[[Memory], None],
) -> _Piece:
    findings, memory = Findings(name), copy.deepcopy(memory)
    chain = pd.concat([part.load() for part in parts], ignore_index=True)
    twice = chain.date.isin(surfaces.astype("datetime64[s]"))
    chain = findings.drop(chain, twice, "repeated_key", "the day has a surface too")
    european = chain
    if style.american:
        chain, european = split_exercise(chain, name, style, memory)
    chains, faults = judged_chains(chain, name, style, memory["listed"])
    days = chain_days(european.assign(fault=faults), settings, findings, memory["lattice"])
    hand_on(memory)
    return _Piece([repair_day(day) for day in days], chains, findings.rows, memory)
