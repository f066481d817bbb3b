"""A rival to the neural SDEs: a conditional autoregressive flow, written as a user's engine.

    nsde-risk run --config-dir examples/rival 'engines=[flow,nsde_adaptive,fhs_iv]' train=needed

A day's move is the log return, and the leading principal components of the changes of log implied
volatility that the return leaves unexplained. The flow draws these one after another, each as::

    x = scale * (shift + spread * sinh((z + skew) / tail)),    z standard normal

Here ``scale`` is the coordinate's recent volatility. One network gives the other four from the
market's state and from the coordinates that are already drawn. The map from z to x can be inverted,
so the network is trained by exact maximum likelihood. What the components leave over is drawn from
the training days. The flow knows nothing of arbitrage, so its surfaces are repaired afterwards.

Each underlying is simulated alone, so the engine is not for books of several underlyings.

In shapes, T counts days, N the nodes of the lattice, K the coordinates of a move, and M the days or
paths that are handled at once.
"""

import math
import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from nsde_risk.engines.paths import tradable
from nsde_risk.engines.vols import repair_vols
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.pricing.surface import Surfaces
from nsde_risk.scenarios.engine import (
    Context,
    ModelSettings,
    Network,
    NetworkSettings,
    Paths,
    SurfaceScenarios,
    Training,
)

LEAST_VOL = 0.01
"""A node at intrinsic value has no volatility, so logarithms see this one instead."""
LEAST_VARIANCE = 0.01
"""This is added to a coordinate's recent variance. It is a share of that on the training days."""
LARGEST_MOVE = 15.0
"""A move is cut to this many recent standard deviations, to keep a long path from exploding."""
ROOM = math.log(3)
"""A volatility stays within three times the highest, and a third of the lowest, that it has had."""
LEAST_TAIL = 0.7
"""The lower bound of ``tail`` in the formula above. A smaller ``tail`` gives fatter tails."""
LEADING = 3
"""The network reads this many of the day's earlier coordinates one by one."""
HELD_OUT_SHARE = 0.2
"""This last share of each history's moves is held out, to choose the best epoch."""
PARAMETERS = 4
"""The network gives ``shift``, ``ln(spread)``, ``skew`` and ``ln(tail - LEAST_TAIL)``."""


def log_vols(history: SurfaceHistory) -> np.ndarray:
    """Return the (T, N) log of each node's volatility."""
    return np.log(np.maximum(history.vols, LEAST_VOL))


@dataclass(frozen=True)
class Basis:
    """The K coordinates of a day's move: the return, and then K - 1 principal components.

    Attributes:
        mean: (N,) the mean log surface.
        leverage: (N,) the change of log volatility that goes with a log return of one.
        directions: (K - 1, N) the components.
        units: (K,) the root mean square of each coordinate's moves.
        spreads: (K - 1,) the standard deviation of the surface's position along each component.
        reversion: the share of the left-over surface that fades in a day.
        leftovers: (moves, N) the daily changes that neither the components nor that fading explain.
    """

    mean: np.ndarray
    leverage: np.ndarray
    directions: np.ndarray
    units: np.ndarray
    spreads: np.ndarray
    reversion: float
    leftovers: np.ndarray

    @classmethod
    def of(cls, histories: Sequence[SurfaceHistory], components: int) -> "Basis":
        """Estimate the basis from the pooled daily moves of the histories."""
        before = np.vstack([log_vols(each)[:-1][each.is_move] for each in histories])
        after = np.vstack([log_vols(each)[1:][each.is_move] for each in histories])
        returns = np.concatenate([np.diff(np.log(each.spot))[each.is_move] for each in histories])

        # Regress each node's change on the return, and take the components of the residuals.
        leverage = returns @ (after - before) / (returns @ returns)
        changes = after - before - np.outer(returns, leverage)
        mean = before.mean(axis=0)
        _, _, all_directions = np.linalg.svd(changes, full_matrices=False)
        directions = all_directions[:components]
        moves = np.column_stack([returns, changes @ directions.T])
        positions = (before - mean) @ directions.T
        # The small terms here and below prevent a division by zero.
        units = np.sqrt(np.mean(moves**2, axis=0)) + 1e-9
        spreads = positions.std(axis=0) + 1e-9

        # Outside the components, regress the surface's daily step on its gap from the mean.
        gaps = unexplained(before - mean, directions)
        steps = unexplained(changes, directions)
        slope = np.sum(gaps * steps) / (np.sum(gaps**2) + 1e-12)
        reversion = float(np.clip(-slope, 0, 1))
        leftovers = steps + reversion * gaps
        leftovers -= leftovers.mean(axis=0)
        return cls(mean, leverage, directions, units, spreads, reversion, leftovers)

    def moves(self, history: SurfaceHistory) -> np.ndarray:
        """Return the history's (moves, K) daily moves, in ``units``."""
        returns = np.diff(np.log(history.spot))
        changes = np.diff(log_vols(history), axis=0) - np.outer(returns, self.leverage)
        scores = changes @ self.directions.T
        return np.column_stack([returns, scores])[history.is_move] / self.units


def unexplained(surfaces: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Return the part of (M, N) surfaces that lies outside the components."""
    return surfaces - surfaces @ directions.T @ directions


@dataclass(frozen=True)
class State:
    """What the flow is conditioned on, for M days or M paths.

    Attributes:
        log_vols: (M, N) the log of each node's volatility.
        variances: (M, K) exponential averages of the squared moves.
        last: (M, K) the latest move.
    """

    log_vols: np.ndarray
    variances: np.ndarray
    last: np.ndarray

    @classmethod
    def of(cls, history: SurfaceHistory, basis: Basis, decay: float) -> "State":
        """Return the state before each of the history's daily moves, and then today's."""
        moves = basis.moves(history)
        variances = np.ones((len(moves) + 1, moves.shape[1]))
        for day, squares in enumerate(moves**2):
            variances[day + 1] = decay * variances[day] + (1 - decay) * squares
        last = np.vstack([np.zeros(moves.shape[1]), moves])
        starts_a_move_or_is_today = np.append(history.is_move, True)
        return cls(log_vols(history)[starts_a_move_or_is_today], variances, last)

    def rows(self, chosen: np.ndarray | slice) -> "State":
        """Return the state of the chosen days or paths, which may repeat."""
        return State(self.log_vols[chosen], self.variances[chosen], self.last[chosen])

    @property
    def scales(self) -> np.ndarray:
        """The (M, K) recent volatility of each coordinate."""
        return np.sqrt(self.variances + LEAST_VARIANCE)


def network_inputs(state: State, basis: Basis, drawn: np.ndarray, coordinate: int) -> np.ndarray:
    """Return the network's (M, inputs) inputs for drawing one coordinate.

    Args:
        drawn: (M, K) the day's moves over their scales. Only those before ``coordinate`` are read.
    """
    count, coordinates = drawn.shape
    scales = state.scales
    deviations = state.log_vols - basis.mean
    positions = deviations @ basis.directions.T / basis.spreads
    # The return has no position to revert from, so it reads that of the first component.
    position = positions[:, max(coordinate - 1, 0)]
    conditions = [
        deviations.mean(axis=1),
        np.log(scales[:, 0]),
        np.log(scales[:, coordinate]),
        state.last[:, 0] / scales[:, 0],
        state.last[:, coordinate] / scales[:, coordinate],
        position,
    ]

    # The leading earlier moves are read one by one, and all earlier ones by their mean square.
    leading_moves = np.zeros((count, LEADING))
    known = min(coordinate, LEADING)
    leading_moves[:, :known] = drawn[:, :known]
    mean_square = np.sum(drawn[:, :coordinate] ** 2, axis=1) / max(coordinate, 1)

    one_hot = np.zeros((count, coordinates))
    one_hot[:, coordinate] = 1
    return np.column_stack([*conditions, leading_moves, np.log1p(mean_square), one_hot])


def negative_log_likelihood(outputs: Any, batch: Mapping[str, Any]) -> Any:
    """Return a batch's mean loss, up to a constant, by the change of variables from x back to z.

    Args:
        outputs: the network's (M, PARAMETERS) torch tensor.
        batch: (M,) tensors of the ``moves`` over their scales, and of the ``log_scales``.
    """
    shift, log_spread, skew, log_tail = outputs.unbind(dim=1)
    tail = LEAST_TAIL + log_tail.exp()
    standard = (batch["moves"] - shift) / log_spread.exp()
    z = tail * standard.asinh() - skew
    log_slope = tail.log() - log_spread - 0.5 * (standard**2).log1p()
    return (0.5 * z**2 - log_slope + batch["log_scales"]).mean()


def transform(outputs: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Return (M,) scaled moves from (M,) normal draws, by inverting the likelihood's map."""
    shift, log_spread, skew, log_tail = outputs.T
    tail = LEAST_TAIL + np.exp(log_tail)
    return shift + np.exp(log_spread) * np.sinh((z + skew) / tail)


@dataclass(frozen=True)
class Flow:
    """A trained flow, which simulates an underlying's spot and surface day by day."""

    basis: Basis
    network: Network
    decay: float

    def state(self) -> dict[str, Any]:
        """Return what is saved with a model, and from which ``FlowLearner.restore`` rebuilds it."""
        return {"basis": asdict(self.basis), "network": self.network.state(), "decay": self.decay}

    def walk(
        self, history: SurfaceHistory, days: int, count: int, seed: int
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield, after each day, the (M,) log returns since today and the (M, N) volatilities."""
        basis = self.basis
        underlying_seed = zlib.crc32(history.underlying.encode())
        rng = np.random.default_rng([seed, underlying_seed])
        # Every path starts from today's state, which is the last row.
        state = State.of(history, basis, self.decay).rows(np.full(count, -1))
        lowest = log_vols(history).min(axis=0) - ROOM
        highest = log_vols(history).max(axis=0) + ROOM
        loadings = np.vstack([basis.leverage, basis.directions])
        log_return = np.zeros(count)
        for _ in range(days):
            moves = self._draw_moves(state, rng)
            amounts = moves * basis.units
            leftover = basis.leftovers[rng.integers(len(basis.leftovers), size=count)]
            fading = basis.reversion * unexplained(state.log_vols - basis.mean, basis.directions)
            surfaces = state.log_vols + amounts @ loadings + leftover - fading
            variances = self.decay * state.variances + (1 - self.decay) * moves**2
            state = State(
                log_vols=np.clip(surfaces, lowest, highest),
                variances=np.minimum(variances, LARGEST_MOVE**2),
                last=moves,
            )
            log_return = log_return + amounts[:, 0]
            yield log_return, np.exp(state.log_vols)

    def _draw_moves(self, state: State, rng: np.random.Generator) -> np.ndarray:
        """Draw one day's (M, K) moves, in the basis's ``units``, a coordinate at a time."""
        drawn = np.zeros(state.last.shape)
        for coordinate in range(drawn.shape[1]):
            outputs = self.network.predict(network_inputs(state, self.basis, drawn, coordinate))
            scaled = transform(outputs, rng.standard_normal(len(drawn)))
            drawn[:, coordinate] = np.clip(scaled, -LARGEST_MOVE, LARGEST_MOVE)
        return drawn * state.scales


@dataclass(frozen=True)
class FlowLearner:
    """The part of the engine that trains a flow, or restores a saved one."""

    components: int
    decay: float
    settings: NetworkSettings

    def train(self, histories: Mapping[str, SurfaceHistory], context: Context) -> Flow:
        """Train one flow on all the histories, with a row for each coordinate of each move."""
        basis = Basis.of(list(histories.values()), self.components)
        parts: dict[str, list[np.ndarray]] = {"inputs": [], "moves": [], "log_scales": []}
        held_out = []
        for history in histories.values():
            before = State.of(history, basis, self.decay).rows(slice(None, -1))
            scaled = basis.moves(history) / before.scales
            is_late = np.arange(len(scaled)) >= (1 - HELD_OUT_SHARE) * len(scaled)
            for coordinate in range(scaled.shape[1]):
                parts["inputs"].append(network_inputs(before, basis, scaled, coordinate))
                parts["moves"].append(scaled[:, coordinate])
                parts["log_scales"].append(np.log(before.scales[:, coordinate]))
                held_out.append(is_late)
        rows = {name: np.concatenate(arrays) for name, arrays in parts.items()}
        network = context.train_network(
            name="flow",
            rows=rows,
            held_out=np.concatenate(held_out),
            outputs=PARAMETERS,
            loss=negative_log_likelihood,
            settings=self.settings,
        )
        return Flow(basis, network, self.decay)

    def restore(self, state: Mapping[str, Any]) -> Flow:
        """Rebuild a flow from what ``Flow.state`` returned."""
        return Flow(Basis(**state["basis"]), Network.from_state(state["network"]), state["decay"])


@dataclass
class ConditionalFlow:
    """The engine. It trains for the job's ``dynamics.epochs``, as the paper's model does.

    Attributes:
        components: how many principal components of the surface the flow draws.
        decay: the weight that the exponential averages of squared moves keep each day.
        width, depth, learning_rate, dropout: the network's settings, which replace the job's.
    """

    components: int = 8
    decay: float = 0.94
    width: int = 32
    depth: int = 2
    learning_rate: float = 0.003
    dropout: float = 0.25

    uses_model = False

    def __post_init__(self) -> None:
        if self.components < 1 or not 0 < self.decay < 1:
            raise ValueError("components must be at least 1, and decay between 0 and 1.")

    def learner(self, settings: ModelSettings) -> FlowLearner:
        """Return the learner, whose network takes this engine's settings and is not pruned."""
        network = replace(
            settings.network,
            width=self.width,
            depth=self.depth,
            learning_rate=self.learning_rate,
            dropout=self.dropout,
            sparsity=0.0,
        )
        return FlowLearner(self.components, self.decay, network)

    def fit(self, training: Training) -> None:
        """Keep the flow that the learner has trained, the number of scenarios and the seed."""
        self._flow = training.learned
        self._count = training.scenarios
        self._seed = training.seed

    def scenarios(
        self, history: SurfaceHistory, horizons: Sequence[int]
    ) -> dict[int, SurfaceScenarios]:
        """Return repaired scenarios from the history's last day, by horizon in trading days."""
        by_horizon = {}
        walk = self._flow.walk(history, max(horizons), self._count, self._seed)
        for day, (log_return, vols) in enumerate(walk, start=1):
            if day in horizons:
                by_node = np.ascontiguousarray(vols.T)
                repaired_share = repair_vols(history.lattice, by_node, guess=history.vols[-1])
                surfaces = Surfaces(history.lattice, by_node)
                flags = {"repaired": repaired_share}
                by_horizon[day] = SurfaceScenarios(log_return, surfaces, flags)
        return by_horizon

    def paths(self, history: SurfaceHistory, days: int, count: int, seed: int) -> Paths:
        """Return ``count`` arbitrage-free paths of ``days`` days from the history's last day."""
        spot = np.full((count, days + 1), history.spot[-1])
        vols = np.tile(history.vols[-1], (count, days + 1, 1))
        walk = self._flow.walk(history, days, count, seed)
        for day, (log_return, surfaces) in enumerate(walk, start=1):
            spot[:, day] *= np.exp(log_return)
            vols[:, day] = surfaces
        by_node = vols.reshape(-1, len(history.lattice)).T
        prices = Surfaces(history.lattice, by_node).prices()
        flags = tradable(history, prices)  # This repairs the prices in place.
        no_factors = np.empty((count, days + 1, 0))
        return Paths(spot, no_factors, prices.T.reshape(vols.shape), flags)
