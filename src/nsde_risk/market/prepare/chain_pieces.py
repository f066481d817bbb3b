"""One underlying's chains, repaired piece by piece.

A piece needs only one thing of those before it: what their curves left in a ``CurveMemory``. So the
next piece can start once the curves of this one are known, while its days are still repaired.
"""

import copy
from collections.abc import Iterator, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, replace

import pandas as pd

from nsde_risk.io.contracts.listings import OptionStyle
from nsde_risk.io.pieces import Cached, PieceRunner
from nsde_risk.io.quotes.history import ChainPart
from nsde_risk.market.prepare.american import split_exercise
from nsde_risk.market.prepare.chain_days import chain_days
from nsde_risk.market.prepare.day import RepairedDay, repair_day
from nsde_risk.market.prepare.findings import Finding, Findings
from nsde_risk.market.prepare.forwards import CurveMemory, EarlierCurves
from nsde_risk.market.prepare.listed_days import Chains, judged_chains
from nsde_risk.market.prepare.settings import PrepareSettings
from nsde_risk.numerics.arrays import Dates
from nsde_risk.parallel import ordered_map


@dataclass(frozen=True, eq=False)
class _RepairedPiece:
    """The result of a job, which is what the cache keeps.

    Attributes:
        chains: each day's own quotes, on which contracts are marked.
        memory: what the curves of these and all earlier days leave for later ones.
    """

    days: list[RepairedDay]
    chains: Chains
    findings: list[Finding]
    memory: CurveMemory


@dataclass(frozen=True, eq=False)
class _RepairJob:
    """Some consecutive days to repair, as a link in the chain of memories.

    Attributes:
        before: what the earlier days leave, once their job has got that far.
        after: what these days leave for the next job.
    """

    parts: Sequence[ChainPart]
    before: Future[CurveMemory]
    after: Future[CurveMemory]


def repaired_chains(
    parts: Sequence[ChainPart],
    surfaces: Dates,
    style: OptionStyle,
    settings: PrepareSettings,
    findings: Findings,
    work: PieceRunner,
) -> tuple[list[RepairedDay], Chains]:
    """Return the repaired days in order, and each day's own quotes.

    Args:
        surfaces: the dates that have a surface too, whose chains are left out.
        findings: is given all that cleaning finds.
    """
    # Only what bears on a day's repair is kept, so that other keys can change without redoing it.
    settings = replace(settings, lattice_days=(), lattice_deltas=(), calendar=None)
    is_american = bool(style.american)
    style = OptionStyle(american=is_american, on_futures=is_american and bool(style.on_futures))
    repairer = _Repairer(findings.underlying, surfaces, style, settings, work.cache)

    days: list[RepairedDay] = []
    chains = Chains()
    found: list[Finding] = []
    jobs = _jobs(parts, findings.underlying, work)
    for piece in ordered_map(repairer.run, jobs, work.threads):
        days += piece.days
        chains |= piece.chains
        found += piece.findings
    findings.rows.extend(_with_zero_curves_joined(found))
    return days, chains


def _jobs(parts: Sequence[ChainPart], underlying: str, work: PieceRunner) -> Iterator[_RepairJob]:
    """Yield a job for each piece, linked so that one's ``after`` is the next one's ``before``."""
    before: Future[CurveMemory] = Future()
    before.set_result(CurveMemory(EarlierCurves))
    keys = [(underlying, part.dates, part.rows) for part in parts]
    for piece in work.cut([part.rows for part in parts], keys):
        after: Future[CurveMemory] = Future()
        yield _RepairJob(parts[piece], before, after)
        before = after


def _with_zero_curves_joined(findings: Sequence[Finding]) -> list[Finding]:
    """Count the days that have no curve at all as one finding, whichever pieces they lie in."""
    joined: list[Finding] = []
    place_of_check: dict[str, int] = {}
    for finding in findings:
        if finding.is_zero_curve and finding.check in place_of_check:
            place = place_of_check[finding.check]
            joined[place] = joined[place]._replace(size=joined[place].size + finding.size)
            continue
        if finding.is_zero_curve:
            place_of_check[finding.check] = len(joined)
        joined.append(finding)
    return joined


@dataclass(frozen=True, eq=False)
class _Repairer:
    """The repair of one underlying's pieces, with the arguments that they all share."""

    underlying: str
    surfaces: Dates
    style: OptionStyle
    settings: PrepareSettings
    cache: Cached

    def run(self, job: _RepairJob) -> _RepairedPiece:
        """Repair a piece or take it from the cache. Either way, the next job gets its memory."""
        try:
            piece = self._cached(job)
        except BaseException as error:
            if not job.after.done():  # or the next job would wait for ever
                job.after.set_exception(error)
            raise
        if not job.after.done():
            job.after.set_result(piece.memory)
        return piece

    def _cached(self, job: _RepairJob) -> _RepairedPiece:
        """Return a job's result through the cache, once the job before has left its memory."""
        first_day = job.parts[0].dates[0]
        last_day = job.parts[-1].dates[-1]
        surfaces = self.surfaces[(self.surfaces >= first_day) & (self.surfaces <= last_day)]
        contents = [(part.content, part.listed) for part in job.parts]
        key = (contents, self.underlying, surfaces, self.style, self.settings, job.before.result())
        return self.cache("repaired days", key, lambda: self._repaired(job))

    def _repaired(self, job: _RepairJob) -> _RepairedPiece:
        """Judge and normalise a job's quotes, pass its memory on, and then repair each day."""
        findings = Findings(self.underlying)
        memory = copy.deepcopy(job.before.result())
        chain = pd.concat([part.load() for part in job.parts], ignore_index=True)
        has_surface = chain.date.isin(self.surfaces.astype("datetime64[s]"))
        chain = findings.drop(chain, has_surface, "repeated_key", "the day has a surface too")
        european = chain
        if self.style.american:
            chain, european = split_exercise(chain, self.underlying, self.style, memory)
        chains, faults = judged_chains(chain, self.underlying, self.style, memory["listed"])
        days = chain_days(european.assign(fault=faults), self.settings, findings, memory["lattice"])
        # The curves are known, so the next piece can start while these days are repaired.
        job.after.set_result(memory)
        return _RepairedPiece([repair_day(day) for day in days], chains, findings.rows, memory)
