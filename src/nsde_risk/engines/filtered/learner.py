"""The learner of the filtered engine's bounded networks."""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from nsde_risk.engines.activity import Activity
from nsde_risk.engines.filtered.model import CoordinateBlock, LevelModel, blocks_by_network
from nsde_risk.engines.nsde.boundary import Boundary
from nsde_risk.engines.nsde.conditions import MarketConditions
from nsde_risk.engines.nsde.factors.model import FactorModel
from nsde_risk.engines.nsde.likelihood import Likelihood
from nsde_risk.engines.nsde.moves import TrainingMoves
from nsde_risk.engines.nsde.out_of_sample import mean_price_losses
from nsde_risk.engines.nsde.training import daily_moves, fit_secondary
from nsde_risk.engines.nsde_learner import PaperLearner, cached_factors
from nsde_risk.engines.schedule.days import ordinary_histories
from nsde_risk.errors import InputError
from nsde_risk.learning.context import Context
from nsde_risk.learning.fitting import Epoch, Fitted, network_seeds, train_network
from nsde_risk.learning.state import LearnedState
from nsde_risk.market.history import STEP, SurfaceHistory
from nsde_risk.numerics.arrays import Bools, Floats


@dataclass(frozen=True, eq=False)
class _UnderlyingSample:
    """One underlying's T daily moves, with what scales them before any network does.

    Attributes:
        index_drift: the constant drift of ln S, a year.
        volatility: (T,) v, the annualised at-the-money volatility before each move.
        activity: (T,) r, recent realised over implied volatility, to the power ``response``.
        constant: (1 + d, 1 + d) the matrix C of ``LevelModel``.
    """

    index_drift: float
    moves: TrainingMoves
    volatility: Floats
    activity: Floats
    constant: Floats

    def training_rows(self, block: CoordinateBlock) -> dict[str, Floats]:
        """Return the arrays, with a row for each move, that ``BoundedModule`` describes."""
        constant = self.constant[block.coordinates, block.coordinates]
        scale = self.volatility * self.activity * math.sqrt(STEP)
        scaled_changes = self.moves.changes[:, block.coordinates] / scale[:, None]
        log_scale = block.size * np.log(math.sqrt(2 * math.pi) * scale)
        log_determinant = np.log(np.diag(constant)).sum()
        return {
            "inputs": self.moves.inputs,
            "shocks": np.linalg.solve(constant, scaled_changes.T).T,
            "activity": self.activity,
            "log_volume": log_scale + log_determinant,
        }


@dataclass(frozen=True)
class LevelLearner:
    """A learner that decodes the paper's factors, and trains a ``LevelModel`` of them.

    Attributes:
        paper: the keys that it shares with the engine ``nsde``.
        bound, response, shrinkage: the engine's arguments, which ``FilteredParameters`` describes.
    """

    paper: PaperLearner
    bound: float
    response: float
    shrinkage: float

    def train(self, histories: Mapping[str, SurfaceHistory], context: Context) -> LevelModel:
        """Fit the factors, each underlying's constants and then the networks, without events."""
        histories = ordinary_histories(histories)
        factors, _ = cached_factors(histories, self.paper.factors, context.cached)
        all_factors = np.vstack([factors.encode(history.prices) for history in histories.values()])
        boundary = Boundary.fit(factors.polytope, all_factors[:, : factors.primary])
        samples = {name: self._sample(factors, history) for name, history in histories.items()}
        fitted = self._train_networks(samples.values(), factors.primary, context)

        volatility = np.concatenate([sample.volatility for sample in samples.values()])
        return LevelModel(
            factors=factors,
            boundary=boundary,
            networks={name: result.network for name, result in fitted.items()},
            index_drift={name: sample.index_drift for name, sample in samples.items()},
            secondary=fit_secondary(factors, histories),
            train_end=max(history.dates[-1] for history in histories.values()),
            inputs=self.paper.inputs,
            bound=self.bound,
            constants={name: sample.constant for name, sample in samples.items()},
            usual_volatility=float(np.median(volatility)),
        )

    def restore(self, state: LearnedState) -> LevelModel:
        """Rebuild the model that ``train`` gave, from its saved state."""
        return LevelModel.from_state(state)

    def assess(
        self,
        learned: LevelModel,
        training: Mapping[str, SurfaceHistory],
        histories: Mapping[str, SurfaceHistory],
    ) -> dict[str, float]:
        """Score the networks' own law of the next day's prices, before any filter acts on it."""
        return mean_price_losses(
            learned, ordinary_histories(training), ordinary_histories(histories)
        )

    def _sample(self, factors: FactorModel, history: SurfaceHistory) -> _UnderlyingSample:
        """Collect one underlying's moves, and fit its constant matrix to those that train.

        Every daily move counts, since no coefficient of this model vanishes outside the polytope.
        """
        dynamics = self.paper.dynamics
        conditions = MarketConditions.observed(self.paper.inputs, factors, history)
        index_drift, moves = daily_moves(history, conditions, history.is_move, dynamics)
        volatility = conditions.volatility[:-1][history.is_move]
        market_activity, _ = Activity.of(history)
        activity = market_activity.realised_ratio[:-1] ** self.response

        scale = volatility * activity * math.sqrt(STEP)
        scaled_changes = (moves.changes / scale[:, None])[~moves.held_out]
        if np.linalg.matrix_rank(scaled_changes) < scaled_changes.shape[1]:
            raise InputError(
                f"The spot and the factors of {history.underlying} do not all move in the "
                "training days. Leave it out, or use fewer primary factors."
            )

        constant = np.zeros((1 + factors.primary, 1 + factors.primary))
        for block in blocks_by_network(factors.primary, dynamics.joint).values():
            _, covariance = self._likelihood.fit(scaled_changes[:, block.coordinates])
            constant[block.coordinates, block.coordinates] = np.linalg.cholesky(covariance)
        return _UnderlyingSample(index_drift, moves, volatility, activity, constant)

    def _train_networks(
        self, samples: Collection[_UnderlyingSample], primary: int, context: Context
    ) -> Mapping[str, Fitted]:
        """Train each network on the pooled moves of all underlyings, and return them by name."""
        held_out = np.concatenate([sample.moves.held_out for sample in samples])
        blocks = blocks_by_network(primary, self.paper.dynamics.joint)
        seeds = network_seeds(context.seed, len(blocks))
        jobs = {}
        for (name, block), seed in zip(blocks.items(), seeds, strict=True):
            parts = [sample.training_rows(block) for sample in samples]
            rows = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
            checkpoint = context.checkpoint(name)
            jobs[name] = partial(self._train_network, name, block, rows, held_out, seed, checkpoint)
        return context.train_networks(jobs, self.paper.training_setup)

    def _train_network(
        self,
        name: str,
        block: CoordinateBlock,
        rows: Mapping[str, Floats],
        held_out: Bools,
        seed: int,
        checkpoint: Path | None,
        on_epoch: Callable[[Epoch], None],
    ) -> Fitted:
        """Train one network. This may run in a worker process."""
        # Importing torch takes seconds, which only a process that trains should spend.
        from nsde_risk.engines.filtered.lightning_module import BoundedModule
        from nsde_risk.learning.lightning_trainer import isolated_torch
        from nsde_risk.learning.rows_data import StandardisedRows

        dynamics = self.paper.dynamics
        width = dynamics.width if block.drifts else dynamics.index_width
        settings = dynamics.network(self.paper.training_setup, width)
        with isolated_torch():
            data = StandardisedRows(rows, held_out, settings.batch_size)
            module = BoundedModule(
                data,
                block,
                bound=self.bound,
                shrinkage=self.shrinkage,
                likelihood=self._likelihood,
                settings=settings,
                seed=seed,
            )
            constant_loss = module.constant_loss(data.validation[:])
            return train_network(name, module, data, constant_loss, checkpoint, on_epoch)

    @property
    def _likelihood(self) -> Likelihood:
        return Likelihood.from_settings(self.paper.dynamics)
