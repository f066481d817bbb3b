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
    """The levels at which risk is computed: those asked for, and ``ES_LEVEL``."""
    return tuple(dict.fromkeys([*levels, ES_LEVEL]))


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
        """The P&L that followed."""
        return self._read(0, days, columns)

    def held(self, days: slice = _ALL, columns: Columns = _ALL) -> Bools:
        """False where a portfolio held nothing, such as a book whose contracts had all expired."""
        return self._read(1, days, columns) > 0

    def var(self, level: float, days: slice = _ALL, columns: Columns = _ALL) -> Floats:
        return self._read(2 + self._index(level), days, columns)

    def es(self, level: float, days: slice = _ALL, columns: Columns = _ALL) -> Floats:
        return self._read(2 + len(stored_levels(self.levels)) + self._index(level), days, columns)

    def breaches(self, level: float, days: slice = _ALL, columns: Columns = _ALL) -> Bools:
        """Where the loss exceeded VaR."""
        return self.pnl(days, columns) < -self.var(level, days, columns)

    def frame(self) -> pd.DataFrame:
        """The rows of ``forecasts.parquet``, all in memory."""
        return pa.Table.from_batches(_batches(self), _SCHEMA).to_pandas()

    def _index(self, level: float) -> int:
        if level not in self.levels and not (level == ES_LEVEL and self.has_es_level):
            raise InputError(f"There are no forecasts at level {level}, only at {self.levels}.")
        return stored_levels(self.levels).index(level)

    def _read(self, field: int, days: slice, columns: Columns) -> Floats:
        wanted, picked = np.arange(len(self))[days], np.arange(len(self.portfolios))[columns]
        out = np.empty((len(wanted), len(picked)))
        step, offset = max(BLOCK_CELLS // len(self.portfolios), 1), 0
        for part in self.parts:
            length = len(_open(part))
            rows = np.flatnonzero((wanted >= offset) & (wanted < offset + length))
            for first in range(0, len(rows), step):
                # A fresh mapping for each block, since mapped pages stay resident until it closes.
                block = rows[first : first + step]
                out[block] = _open(part)[wanted[block, None] - offset, field, picked]
            offset += length
        return out


def _open(part: Floats | Path) -> Floats:
    return np.load(part, mmap_mode="r") if isinstance(part, Path) else part


def concatenate(forecasts: Iterable[Forecasts]) -> list[Forecasts]:
    """Join the refits of each underlying, engine and horizon, in order. Nothing is copied."""
    groups: dict[tuple[str, str, int], list[Forecasts]] = {}
    for piece in forecasts:
        groups.setdefault((piece.underlying, piece.engine, piece.horizon), []).append(piece)
    return [_join(pieces) for pieces in groups.values()]


def _join(pieces: list[Forecasts]) -> Forecasts:
    first = pieces[0]
    what = f"The {first.horizon}-day forecasts of {first.engine} for {first.underlying}"
    if any(p.levels != first.levels or not p.portfolios.equals(first.portfolios) for p in pieces):
        raise InputError(f"{what} differ in their levels or portfolios, so cannot be joined.")
    filled = sorted((p for p in pieces if len(p)), key=lambda p: p.dates[0]) or [first]
    dates = np.concatenate([p.dates for p in filled])
    if (dates[1:] <= dates[:-1]).any():
        raise InputError(f"{what} overlap in their dates, so cannot be joined.")
    return replace(
        first,
        dates=dates,
        spot_var=np.concatenate([p.spot_var for p in filled]),
        flags=pd.concat([p.flags for p in filled]).fillna(0.0),
        skipped=sum(p.skipped for p in pieces),
        contracts=sum(p.contracts for p in pieces),
        unquoted=sum(p.unquoted for p in pieces),
        scenarios=min((p.scenarios for p in pieces if p.scenarios is not None), default=None),
        parts=tuple(part for p in filled for part in p.parts),
    )


class Recorder:
    """Collects one horizon's days in order: in a file of ``folder``, or else in memory."""

    def __init__(
        self,
        folder: Path | None,
        horizon: int,
        days: int,
        levels: Sequence[float],
        columns: int,
        name: str = STANDARD,
    ) -> None:
        shape = (days, 2 + 2 * len(stored_levels(levels)), columns)
        self.part = np.empty(shape) if folder is None else _part_path(folder, name, horizon)
        self.flags: list[Mapping[str, float]] = []
        if isinstance(self.part, Path):
            with self.part.open("wb") as file:
                header = {"descr": "<f8", "fortran_order": False, "shape": shape}
                np.lib.format.write_array_header_1_0(file, header)

    def add(
        self, pnl: Floats, held: Bools, var: Floats, es: Floats, flags: Mapping[str, float]
    ) -> None:
        """Append a day: (K,) ``pnl`` and ``held``, and (stored levels, K) ``var`` and ``es``."""
        row = np.vstack([pnl, held, var, es], dtype="<f8")
        if isinstance(self.part, Path):
            with self.part.open("ab") as file:
                file.write(row.tobytes())
        else:
            self.part[len(self.flags)] = row
        self.flags.append(dict(flags))


def flag_table(flags: Sequence[Mapping[str, float]], dates: Dates) -> pd.DataFrame:
    """Flags by date. A flag that an engine does not raise on some day is zero on that day."""
    names = dict.fromkeys(name for day in flags for name in day)
    columns = {name: [float(day.get(name, 0.0)) for day in flags] for name in names}
    return pd.DataFrame(columns, index=pd.DatetimeIndex(dates, name="date"))


def _part_path(folder: Path, name: str, horizon: int) -> Path:
    return folder.absolute() / f"{name}_h{horizon}.npy"


def write_manifest(forecasts: Iterable[Forecasts], folder: Path, name: str = STANDARD) -> None:
    """Mark the recorded files in ``folder`` as whole, and describe them for ``load_forecasts``."""
    entries = [
        {
            "underlying": f.underlying,
            "engine": f.engine,
            "horizon": f.horizon,
            "levels": f.levels,
            "dates": f.dates.astype(str).tolist(),
            "portfolios": f.portfolios.to_dict("list"),
            "spot_var": f.spot_var.tolist(),
            "flags": f.flags.to_dict("records"),
            "skipped": f.skipped,
            "scenarios": f.scenarios,
            "contracts": f.contracts,
            "unquoted": f.unquoted,
        }
        for f in forecasts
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
    dates = np.array(entry["dates"], dtype="datetime64[D]")
    parsed = {
        "levels": tuple(entry["levels"]),
        "dates": dates,
        "portfolios": pd.DataFrame(entry["portfolios"]),
        "spot_var": np.reshape(entry["spot_var"], (len(dates), len(entry["levels"]), 2)),
        "flags": flag_table(entry["flags"], dates),
        "parts": (_part_path(folder, name, entry["horizon"]),),
    }
    loaded = Forecasts(**(entry | parsed))
    shape = (len(dates), 2 + 2 * len(stored_levels(loaded.levels)), len(loaded.portfolios))
    if _open(loaded.parts[0]).shape != shape:
        raise ValueError(f"{loaded.parts[0]} does not have the shape {shape}")
    return loaded


def write_parquet(forecasts: Iterable[Forecasts], path: Path) -> None:
    """Write ``forecasts.parquet`` one row group at a time."""
    labels = [name for name in _SCHEMA.names if name not in ("var", "es", "pnl")]
    with pq.ParquetWriter(path, _SCHEMA, use_dictionary=labels) as writer:
        for piece in forecasts:
            for batch in _batches(piece):
                writer.write_batch(batch)


def _batches(forecasts: Forecasts) -> Iterator[pa.RecordBatch]:
    labels = {name: pa.array(column.tolist()) for name, column in forecasts.portfolios.items()}
    step = max(BLOCK_CELLS // len(forecasts.portfolios), 1)
    for first in range(0, len(forecasts), step):
        days = slice(first, first + step)
        held = forecasts.held(days)
        day, column = np.nonzero(held)
        if not len(day):
            continue
        shared = {
            "date": forecasts.dates[days].astype("datetime64[ms]")[day],
            "underlying": pa.repeat(forecasts.underlying, len(day)),
            "engine": pa.repeat(forecasts.engine, len(day)),
            "horizon": np.full(len(day), forecasts.horizon),
            "pnl": forecasts.pnl(days)[held],
        } | {name: values.take(column) for name, values in labels.items()}
        for level in forecasts.levels:
            risk = {
                "level": np.full(len(day), level),
                "var": forecasts.var(level, days)[held],
                "es": forecasts.es(level, days)[held],
            }
            yield pa.RecordBatch.from_pydict(shared | risk, _SCHEMA)
