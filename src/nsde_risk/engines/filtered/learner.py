"""The learner of the filtered engine's bounded networks."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from nsde_risk.engines.activity import Activity
from nsde_risk.engines.filtered.model import Block, LevelModel, blocks
from nsde_risk.engines.nsde.boundary import Boundary
from nsde_risk.engines.nsde.conditions import Conditions
from nsde_risk.engines.nsde.factors.model import FactorModel
from nsde_risk.engines.nsde.likelihood import Likelihood
from nsde_risk.engines.nsde.moves import Moves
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
class _Sample:
    """One underlying's T daily moves, with what scales them before any network does.

    Attributes:
        index_drift: of ln S, a year.
        volatility, activity: (T,) before each move.
        constant: as in ``LevelModel.constants``.
    """

    index_drift: float
    moves: Moves
    volatility: Floats
    activity: Floats
    constant: Floats

    def rows(self, block: Block) -> dict[str, Floats]:
        """What ``BoundedModule`` reads of each move."""
        constant = self.constant[block.coordinates, block.coordinates]
        scale = self.volatility * self.activity * math.sqrt(STEP)
        changes = self.moves.changes[:, block.coordinates] / scale[:, None]
        log_scale = block.size * np.log(math.sqrt(2 * math.pi) * scale)
        return {
            "inputs": self.moves.inputs,
            "shocks": np.linalg.solve(constant, changes.T).T,
            "activity": self.activity,
            "log_volume": log_scale + np.log(np.diag(constant)).sum(),
        }


@dataclass(frozen=True)
class LevelLearner:
    """Decodes the paper's factors, and trains a ``LevelModel`` of them.

    Attributes:
        paper: the keys that it shares with the engine ``nsde``.
        bound, response, shrinkage: the engine's arguments.
    """

    paper: PaperLearner
    bound: float
    response: float
    shrinkage: float

    def train(self, histories: Mapping[str, SurfaceHistory], context: Context) -> LevelModel:
        histories = ordinary_histories(histories)
        factors, _ = cached_factors(histories, self.paper.factors, context.cached)
        scores = np.vstack([factors.encode(history.prices) for history in histories.values()])
        boundary = Boundary.fit(factors.polytope, scores[:, : factors.primary])
        samples = {name: self._sample(factors, history) for name, history in histories.items()}
        held_out = np.concatenate([sample.moves.held_out for sample in samples.values()])

        jobs = {}
        networks = blocks(factors.primary, self.paper.dynamics.joint)
        seeds = network_seeds(context.seed, len(networks))
        for (name, block), seed in zip(networks.items(), seeds, strict=True):
            parts = [sample.rows(block) for sample in samples.values()]
            rows = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
            checkpoint = context.checkpoint(name)
            jobs[name] = partial(self._train_network, name, block, rows, held_out, seed, checkpoint)
        fitted = context.train_networks(jobs, self.paper.training_setup)

        volatility = np.concatenate([sample.volatility for sample in samples.values()])
        return LevelModel(
            factors=factors,
            boundary=boundary,
            networks={name: each.network for name, each in fitted.items()},
            index_drift={name: sample.index_drift for name, sample in samples.items()},
            secondary=fit_secondary(factors, histories),
            train_end=max(history.dates[-1] for history in histories.values()),
            inputs=self.paper.inputs,
            bound=self.bound,
            constants={name: sample.constant for name, sample in samples.items()},
            usual_volatility=float(np.median(volatility)),
        )

    def restore(self, state: LearnedState) -> LevelModel:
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

    def _sample(self, factors: FactorModel, history: SurfaceHistory) -> _Sample:
        """Every daily move trains, since no coefficient vanishes outside the polytope."""
        dynamics = self.paper.dynamics
        conditions = Conditions.observed(self.paper.inputs, factors, history)
        index_drift, moves = daily_moves(history, conditions, history.is_move, dynamics)
        volatility = conditions.volatility[:-1][history.is_move]
        activity = Activity.of(history)[0].realised_ratio[:-1] ** self.response
        scale = volatility * activity * math.sqrt(STEP)
        training_moves = (moves.changes / scale[:, None])[~moves.held_out]
        if np.linalg.matrix_rank(training_moves) < training_moves.shape[1]:
            raise InputError(
                f"The spot and the factors of {history.underlying} do not all move in the "
                "training days. Leave it out, or use fewer primary factors."
            )

        constant = np.zeros((1 + factors.primary, 1 + factors.primary))
        for block in blocks(factors.primary, dynamics.joint).values():
            _, covariance = self._likelihood.fit(training_moves[:, block.coordinates])
            constant[block.coordinates, block.coordinates] = np.linalg.cholesky(covariance)
        return _Sample(index_drift, moves, volatility, activity, constant)

    def _train_network(
        self,
        name: str,
        block: Block,
        rows: Mapping[str, Floats],
        held_out: Bools,
        seed: int,
        checkpoint: Path | None,
        on_epoch: Callable[[Epoch], None],
    ) -> Fitted:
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
                data, block, self.bound, self.shrinkage, self._likelihood, settings, seed
            )
            constant = module.constant_loss(data.validation[:])
            return train_network(name, module, data, constant, checkpoint, on_epoch)

    @property
    def _likelihood(self) -> Likelihood:
        return Likelihood.of(self.paper.dynamics)
