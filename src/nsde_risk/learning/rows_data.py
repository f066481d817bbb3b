"""Named arrays as Lightning's data module."""

import math
from collections.abc import Iterator, Mapping

import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, Sampler

from nsde_risk.errors import InputError
from nsde_risk.numerics.arrays import Bools

Batch = dict[str, Tensor]
"""Arrays by name, with a row for each of B moves."""

_LEAST_SPREAD = 1e-12
"""An input with a smaller standard deviation is constant, and is only centred."""


class RowsData(pl.LightningDataModule):
    """Named arrays with a row for each move. They stay in memory, and a batch is one look-up.

    Attributes:
        training, validation: the rows that are not held out, and those that are. Index either
            with ``[:]`` to get all of its rows as one batch.
    """

    def __init__(self, arrays: Mapping[str, np.ndarray], held_out: Bools, batch_size: int) -> None:
        super().__init__()
        self.batch_size = batch_size
        self.training = _TensorRows(arrays, ~held_out)
        self.validation = _TensorRows(arrays, held_out)

    def train_dataloader(self) -> DataLoader:
        """Serve the training rows in shuffled batches."""
        return _loader(self.training, _ShuffledBatches(len(self.training), self.batch_size))

    def val_dataloader(self) -> DataLoader:
        """Serve all validation rows as one batch."""
        return _loader(self.validation, [slice(None)])


class StandardisedRows(RowsData):
    """A user's rows, checked, with ``inputs`` standardised on those that are not held out.

    Attributes:
        centre, spread: (d,) the mean and the standard deviation of the inputs.
    """

    def __init__(self, arrays: Mapping[str, np.ndarray], held_out: Bools, batch_size: int) -> None:
        held_out = np.asarray(held_out)
        if held_out.dtype != bool or held_out.ndim != 1 or held_out.all() or not held_out.any():
            raise InputError("held_out must be a boolean for each row, true for some but not all.")
        if np.ndim(arrays.get("inputs", 0)) != 2:
            raise InputError("A network's rows need `inputs`, with the shape (samples, features).")
        for name, values in arrays.items():
            if len(values) != len(held_out) or not np.isfinite(values).all():
                raise InputError(
                    f"The rows {name!r} must be finite, and number {len(held_out)} like held_out."
                )
        inputs = np.asarray(arrays["inputs"], np.float64)
        self.centre = inputs[~held_out].mean(axis=0)
        spread = inputs[~held_out].std(axis=0)
        self.spread = np.where(spread > _LEAST_SPREAD, spread, 1.0)
        standardised = {**arrays, "inputs": (inputs - self.centre) / self.spread}
        super().__init__(standardised, held_out, batch_size)


class _TensorRows(Dataset):
    """The chosen rows of named arrays, as single-precision tensors. An item is a whole batch."""

    def __init__(self, arrays: Mapping[str, np.ndarray], is_chosen: Bools) -> None:
        self._tensors = {
            name: torch.tensor(values[is_chosen]).float() for name, values in arrays.items()
        }

    def __len__(self) -> int:
        return len(self._tensors["inputs"])

    def __getitem__(self, rows: Tensor | slice) -> Batch:
        if isinstance(rows, slice):
            return {name: values[rows] for name, values in self._tensors.items()}
        # Several times as fast as indexing.
        return {name: values.index_select(0, rows) for name, values in self._tensors.items()}


class _ShuffledBatches(Sampler):
    """The row numbers of batches of nearly equal size, drawn once the epoch has been seeded."""

    def __init__(self, rows: int, batch_size: int) -> None:
        self._rows = rows
        self._batches = math.ceil(rows / batch_size)

    def __len__(self) -> int:
        return self._batches

    def __iter__(self) -> Iterator[Tensor]:
        yield from torch.randperm(self._rows).tensor_split(self._batches)


def _loader(rows: _TensorRows, batches: Sampler | list[slice]) -> DataLoader:
    # A generator of its own keeps the loader from drawing on the epoch's random numbers.
    return DataLoader(rows, batch_size=None, sampler=batches, generator=torch.Generator())
