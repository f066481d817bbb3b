"""Forecasts and their outcomes, kept on disk and read in blocks so that memory stays flat."""

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from nsde_risk.errors import InputError
from nsde_risk.numerics.arrays import Bools, Dates, Floats, Ints
from nsde_risk.risk.measures import tail_size

ES_LEVEL = 0.975
"""Expected shortfall is tested at this level, whatever the levels of VaR."""

BLOCK_CELLS = 250_000
"""Days times portfolios that are held in memory at once."""

Columns = slice | Ints
_ALL = slice(None)
STANDARD = "backtest"
"""The name of the usual set of portfolios. A set's name begins its files and its metrics."""
LISTED = "listed"
"""The name of the set of strategies in listed options."""

# The fields of a stored day. The VaR at each stored level follows these, and then the ES.
_PNL_FIELD = 0
_HELD_FIELD = 1
_FIRST_VAR_FIELD = 2

_SCHEMA = pa.schema(
    {
        "date": pa.timestamp("ms"),
        "underlying": pa.string(),
        "engine": pa.string(),
        "horizon": pa.int64(),
        "level": pa.float64(),
        "portfolio": pa.string(),
        "family": pa.string(),
        "side": pa.string(),
        "var": pa.float64(),
        "es": pa.float64(),
        "pnl": pa.float64(),
    }
)


def stored_levels(levels: Sequence[float]) -> tuple[float, ...]:
    """Return the levels at which risk is computed: those asked for, and ``ES_LEVEL``."""
    return tuple(dict.fromkeys([*levels, ES_LEVEL]))


def part_shape(days: int, levels: Sequence[float], columns: int) -> tuple[int, int, int]:
    """Return the shape (days, fields, K) in which a run of days is stored."""
    return days, _FIRST_VAR_FIELD + 2 * len(stored_levels(levels)), columns


@dataclass(frozen=True, eq=False)
class Forecasts:
    """One engine's forecasts for one underlying and horizon: T days of K portfolios.

    The methods return (T, K) arrays in index points, or the block that ``days`` and ``columns``
    pick. A loss is a positive VaR and a negative P&L.

    Attributes:
        levels: the VaR levels asked for.
        dates: (T,) the days on which the forecasts were made.
        portfolios: K rows of ``portfolio``, ``family`` and ``side``.
        spot_var: (T, levels, 2) the VaR of the underlying's return, long and short, as a fraction
            of spot. NaN on a day on which nothing was held.
        flags: T rows of the engine's flags, a column each, indexed by date.
        skipped: forecast days left out because a gap in the data lay within the horizon.
        scenarios: the fewest scenarios behind any forecast; None if none was made.
        parts: consecutive runs of days, as arrays or ``.npy`` files of shape (days, fields, K).
            The fields are P&L, held, then VaR and then ES at each of the stored levels.
        contracts, unquoted: with P&L from quotes, the options held over all days, and how many of
            them had no later quote and took that day's smile.
    """

    underlying: str
    engine: str
    horizon: int
    levels: tuple[float, ...]
    dates: Dates
    portfolios: pd.DataFrame
    spot_var: Floats
    flags: pd.DataFrame
    skipped: int
    scenarios: int | None
    parts: tuple[Floats | Path, ...]
    contracts: int = 0
    unquoted: int = 0

    def __len__(self) -> int:
        return len(self.dates)

    @property
    def has_es_level(self) -> bool:
        """Whether every day had enough scenarios for ``ES_LEVEL``."""
        return self.scenarios is not None and tail_size(self.scenarios, ES_LEVEL) >= 1

    def pnl(self, days: slice = _ALL, columns: Columns = _ALL) -> Floats:
        """Return the P&L that followed each forecast."""
        return self._read(_PNL_FIELD, days, columns)

    def held(self, days: slice = _ALL, columns: Columns = _ALL) -> Bools:
        """Return where a portfolio held something, unlike a book whose contracts have expired."""
        return self._read(_HELD_FIELD, days, columns) > 0

    def var(self, level: float, days: slice = _ALL, columns: Columns = _ALL) -> Floats:
        """Return the VaR at one of ``levels``, or at ``ES_LEVEL`` if ``has_es_level``."""
        return self._read(_FIRST_VAR_FIELD + self._place_of_level(level), days, columns)

    def es(self, level: float, days: slice = _ALL, columns: Columns = _ALL) -> Floats:
        """Return the expected shortfall at any level that ``var`` takes."""
        first_es_field = _FIRST_VAR_FIELD + len(stored_levels(self.levels))
        return self._read(first_es_field + self._place_of_level(level), days, columns)

    def breaches(self, level: float, days: slice = _ALL, columns: Columns = _ALL) -> Bools:
        """Return where the loss exceeded the VaR."""
        return self.pnl(days, columns) < -self.var(level, days, columns)

    def frame(self) -> pd.DataFrame:
        """Return the rows of ``forecasts.parquet``, all in memory."""
        return pa.Table.from_batches(_parquet_batches(self), _SCHEMA).to_pandas()

    def day_blocks(self) -> Iterator[slice]:
        """Yield runs of days that are short enough to be read at once, for all portfolios."""
        for first in range(0, len(self), self._days_per_block):
            yield slice(first, first + self._days_per_block)

    @property
    def _days_per_block(self) -> int:
        return max(BLOCK_CELLS // len(self.portfolios), 1)

    def _place_of_level(self, level: float) -> int:
        """Return a level's position among the stored ones, and refuse one with no forecasts."""
        if level not in self.levels and not (level == ES_LEVEL and self.has_es_level):
            raise InputError(f"There are no forecasts at level {level}, only at {self.levels}.")
        return stored_levels(self.levels).index(level)

    def _read(self, field: int, days: slice, columns: Columns) -> Floats:
        """Gather one field of some days and columns, from the parts that hold those days."""
        wanted_days = np.arange(len(self))[days]
        wanted_columns = np.arange(len(self.portfolios))[columns]
        values = np.empty((len(wanted_days), len(wanted_columns)))
        part_start = 0
        for part in self.parts:
            part_stop = part_start + len(_open_part(part))
            rows = np.flatnonzero((wanted_days >= part_start) & (wanted_days < part_stop))
            for first in range(0, len(rows), self._days_per_block):
                block = rows[first : first + self._days_per_block]
                days_in_part = wanted_days[block, None] - part_start
                # A fresh mapping for each block, since mapped pages stay resident until it closes.
                values[block] = _open_part(part)[days_in_part, field, wanted_columns]
            part_start = part_stop
        return values


def _open_part(part: Floats | Path) -> Floats:
    """Return a part as an array. A file is mapped, and not read."""
    return np.load(part, mmap_mode="r") if isinstance(part, Path) else part


def concatenate(forecasts: Iterable[Forecasts]) -> list[Forecasts]:
    """Join the refits of each underlying, engine and horizon, in order. Nothing is copied."""
    groups: dict[tuple[str, str, int], list[Forecasts]] = {}
    for piece in forecasts:
        groups.setdefault((piece.underlying, piece.engine, piece.horizon), []).append(piece)
    return [_join(pieces) for pieces in groups.values()]


def _join(pieces: list[Forecasts]) -> Forecasts:
    """Join the forecasts of one underlying, engine and horizon, in the order of their dates."""
    first = pieces[0]
    subject = f"The {first.horizon}-day forecasts of {first.engine} for {first.underlying}"
    for piece in pieces:
        if piece.levels != first.levels or not piece.portfolios.equals(first.portfolios):
            raise InputError(
                f"{subject} differ in their levels or portfolios, so cannot be joined."
            )
    with_days = [piece for piece in pieces if len(piece)]
    in_order = sorted(with_days, key=lambda piece: piece.dates[0]) or [first]
    dates = np.concatenate([piece.dates for piece in in_order])
    if (dates[1:] <= dates[:-1]).any():
        raise InputError(f"{subject} overlap in their dates, so cannot be joined.")
    scenario_counts = [piece.scenarios for piece in pieces if piece.scenarios is not None]
    return replace(
        first,
        dates=dates,
        spot_var=np.concatenate([piece.spot_var for piece in in_order]),
        flags=pd.concat([piece.flags for piece in in_order]).fillna(0.0),
        skipped=sum(piece.skipped for piece in pieces),
        contracts=sum(piece.contracts for piece in pieces),
        unquoted=sum(piece.unquoted for piece in pieces),
        scenarios=min(scenario_counts, default=None),
        parts=tuple(part for piece in in_order for part in piece.parts),
    )


def flag_table(flags: Sequence[Mapping[str, float]], dates: Dates) -> pd.DataFrame:
    """Tabulate each day's flags by date. A flag that is not raised on some day is zero on it."""
    names = dict.fromkeys(name for day in flags for name in day)
    columns = {name: [float(day.get(name, 0.0)) for day in flags] for name in names}
    return pd.DataFrame(columns, index=pd.DatetimeIndex(dates, name="date"))


def part_path(folder: Path, name: str, horizon: int) -> Path:
    """Return the file that holds the days of one set of portfolios at one horizon."""
    return folder.absolute() / f"{name}_h{horizon}.npy"


def write_manifest(forecasts: Iterable[Forecasts], folder: Path, name: str = STANDARD) -> None:
    """Mark the recorded files in ``folder`` as whole, and describe them for ``load_forecasts``."""
    entries = [
        {
            "underlying": run.underlying,
            "engine": run.engine,
            "horizon": run.horizon,
            "levels": run.levels,
            "dates": run.dates.astype(str).tolist(),
            "portfolios": run.portfolios.to_dict("list"),
            "spot_var": run.spot_var.tolist(),
            "flags": run.flags.to_dict("records"),
            "skipped": run.skipped,
            "scenarios": run.scenarios,
            "contracts": run.contracts,
            "unquoted": run.unquoted,
        }
        for run in forecasts
    ]
    (folder / f"{name}.json").write_text(json.dumps(entries), encoding="utf-8")


def clear_manifest(folder: Path, name: str = STANDARD) -> None:
    """Make ``folder`` ready for recording, so that an earlier result no longer looks whole."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / f"{name}.json").unlink(missing_ok=True)


def load_forecasts(folder: Path, name: str = STANDARD) -> list[Forecasts]:
    """Open what the forecast loop left in ``folder``, which may have been moved since.

    Raises:
        InputError: the loop did not finish, or a file is missing or cut short.
    """
    try:
        entries = json.loads((folder / f"{name}.json").read_text(encoding="utf-8"))
        return [_from_entry(entry, folder, name) for entry in entries]
    except (OSError, ValueError, KeyError, TypeError, EOFError) as error:
        raise InputError(f"The forecasts in {folder} are incomplete or damaged: {error}") from error


def _from_entry(entry: dict, folder: Path, name: str) -> Forecasts:
    """Rebuild forecasts from their entry in a manifest, and check the shape of their file."""
    dates = np.array(entry["dates"], dtype="datetime64[D]")
    path = part_path(folder, name, entry["horizon"])
    parsed = {
        "levels": tuple(entry["levels"]),
        "dates": dates,
        "portfolios": pd.DataFrame(entry["portfolios"]),
        "spot_var": np.reshape(entry["spot_var"], (len(dates), len(entry["levels"]), 2)),
        "flags": flag_table(entry["flags"], dates),
        "parts": (path,),
    }
    forecasts = Forecasts(**(entry | parsed))
    shape = part_shape(len(dates), forecasts.levels, len(forecasts.portfolios))
    if _open_part(path).shape != shape:
        raise ValueError(f"{path} does not have the shape {shape}")
    return forecasts


def write_parquet(forecasts: Iterable[Forecasts], path: Path) -> None:
    """Write ``forecasts.parquet`` one row group at a time."""
    labels = [name for name in _SCHEMA.names if name not in ("var", "es", "pnl")]
    with pq.ParquetWriter(path, _SCHEMA, use_dictionary=labels) as writer:
        for piece in forecasts:
            for batch in _parquet_batches(piece):
                writer.write_batch(batch)


def _parquet_batches(forecasts: Forecasts) -> Iterator[pa.RecordBatch]:
    """Yield a batch for each block of days and level. A row is a portfolio that a day held."""
    labels = {name: pa.array(column.tolist()) for name, column in forecasts.portfolios.items()}
    for days in forecasts.day_blocks():
        held = forecasts.held(days)
        day, column = np.nonzero(held)
        if not len(day):
            continue
        same_at_all_levels = {
            "date": forecasts.dates[days].astype("datetime64[ms]")[day],
            "underlying": pa.repeat(forecasts.underlying, len(day)),
            "engine": pa.repeat(forecasts.engine, len(day)),
            "horizon": np.full(len(day), forecasts.horizon),
            "pnl": forecasts.pnl(days)[held],
            **{name: values.take(column) for name, values in labels.items()},
        }
        for level in forecasts.levels:
            risk = {
                "level": np.full(len(day), level),
                "var": forecasts.var(level, days)[held],
                "es": forecasts.es(level, days)[held],
            }
            yield pa.RecordBatch.from_pydict(same_at_all_levels | risk, _SCHEMA)
