"""``oracle``: the true risk on the synthetic market, against which other engines are measured."""

from collections.abc import Sequence

import numpy as np

from nsde_risk.engines.protocols import Scenarios, SurfaceScenarios, Training
from nsde_risk.engines.vols import repair_vols
from nsde_risk.errors import InputError
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.market.synthetic import SyntheticSettings, index_number, law, schedule, true_states
from nsde_risk.numerics.arrays import Dates, Floats
from nsde_risk.pricing.black import moneyness_from_delta
from nsde_risk.pricing.lattice import Lattice
from nsde_risk.pricing.regrid import regrid
from nsde_risk.pricing.surface import Surfaces

_SEED_OFFSET = 2**32
"""Added to the seed, so that the oracle never replays the draws that made the data."""
_QUOTE_NOISE_STREAM = 0
_JUMP_STREAM = 8
"""These number the oracle's independent streams of random draws."""
_SAME_LOG_SPOT = 1e-9
"""A history whose ln S is further than this from the hidden state's is of another market."""


class Oracle:
    """Simulates the synthetic market's own law from its hidden state on the forecast date.

    A scenario is what the data set would hold on the later day: noisy quotes by delta, moved to
    the lattice and repaired. The draws are the same on every forecast date.

    Args:
        settings: those that made the data.
        scenarios, seed: the oracle's own, so that the truth stays put across the jobs of a sweep.
    """

    def __init__(self, settings: SyntheticSettings, scenarios: int = 20_000, seed: int = 0) -> None:
        if type(settings) is not SyntheticSettings:
            raise InputError(
                "The oracle knows only the synthetic market's surfaces. Use dataset=synthetic or "
                "dataset=synthetic_small, or leave oracle out of engines."
            )
        if scenarios < 1 or seed < 0:
            raise InputError(
                f"scenarios must be positive and seed 0 or more, not {scenarios} and {seed}."
            )
        self.settings = settings
        self.count = scenarios
        self.seed = seed
        self._dates = settings.dates
        self._underlying = ""

    @property
    def uses_model(self) -> bool:
        """False, since nothing is trained."""
        return False

    def fit(self, training: Training) -> None:
        """Recreate the underlying's hidden states, and make the draws that every date shares."""
        history = training.history
        settings = self.settings
        if history.underlying not in settings.underlyings:
            cause = f"its underlyings are {', '.join(settings.underlyings)}"
            raise _other_market_error(history, cause)
        if not np.isin(history.lattice.days, settings.days).all():
            raise InputError(
                "The oracle needs a lattice on the quoted expiries: dataset.lattice_days must be "
                "among dataset.days."
            )
        self._underlying = history.underlying
        self._states = true_states(settings, history.underlying)
        self._hidden_state(history)  # refuses another market before any forecast
        self._shocks = self._draw_shocks(days=1)
        self._deltas = np.array(settings.deltas[::-1])  # by increasing strike
        rng = self._generator(_QUOTE_NOISE_STREAM)
        self._noise = law.quote_noise(settings.tau, self._deltas, self.count, rng)

    def scenarios(self, history: SurfaceHistory, horizons: Sequence[int]) -> dict[int, Scenarios]:
        """Step the true law forward from today's hidden state, with its closures and its news."""
        today = self._hidden_state(history)
        days = max(horizons)
        if len(self._shocks.moves) < days:
            self._shocks = self._draw_shocks(days)
        dates = self._dates_ahead(history.dates[-1], days)
        sizes = schedule.move_sizes(dates) if self.settings.closures else np.ones(len(dates))
        news = self.settings.news(history.underlying)
        jump_rng = self._generator(_JUMP_STREAM)

        state = np.repeat(today[:, None], self.count, axis=1)
        by_horizon: dict[int, Scenarios] = {}
        for day in range(days):
            state = law.step(state, sizes[day] * self._shocks.moves[day], self._shocks.regime[day])
            has_news = ((dates[day] <= news) & (news < dates[day + 1])).any()
            if has_news:
                state[law.LOG_SPOT] += schedule.jumps(jump_rng, self.count)
            horizon = day + 1
            if horizon in horizons:
                surfaces, repaired = self._observe(state, history.lattice, dates[horizon], news)
                log_return = state[law.LOG_SPOT] - today[law.LOG_SPOT]
                by_horizon[horizon] = SurfaceScenarios(log_return, surfaces, {"repaired": repaired})
        return by_horizon

    def _draw_shocks(self, days: int) -> law.SyntheticShocks:
        """Draw the shocks of every scenario on so many days."""
        seed = _SEED_OFFSET + self.seed
        return law.SyntheticShocks.draw(days, self.count, seed, index_number(self._underlying))

    def _generator(self, stream: int) -> np.random.Generator:
        """Return one of the underlying's random streams, from its beginning."""
        seed = _SEED_OFFSET + self.seed
        return np.random.default_rng([seed, stream, index_number(self._underlying)])

    def _dates_ahead(self, today: np.datetime64, days: int) -> Dates:
        """Return today and the ``days`` trading days that follow it."""
        far_enough = today + 2 * days + 14  # calendar days, with room for weekends and a closure
        return schedule.trading_days(today, far_enough, self.settings.closures)[: days + 1]

    def _hidden_state(self, history: SurfaceHistory) -> Floats:
        """Return the state on the last day of ``history``, which must be the oracle's market."""
        if history.underlying != self._underlying:
            raise InputError(f"The oracle has not been fitted to {history.underlying}.")
        date = history.dates[-1]
        day = np.flatnonzero(self._dates == date)
        if not len(day):
            raise _other_market_error(history, f"it has no quotes on {date}")
        state = self._states[:, day[0]]
        if abs(np.log(history.spot[-1]) - state[law.LOG_SPOT]) > _SAME_LOG_SPOT:
            cause = f"spot differs on {date}, as it does with another dataset.seed"
            raise _other_market_error(history, cause)
        return state

    def _observe(
        self, state: Floats, lattice: Lattice, date: np.datetime64, news: Dates
    ) -> tuple[Surfaces, float]:
        """Quote (7, M) hidden states as the data set would on ``date``, and prepare the quotes.

        Returns:
            The M surfaces on the lattice, and the share of them that was repaired.
        """
        vols = np.empty((len(lattice), self.count))
        for nodes, tau in zip(lattice.slices, lattice.expiry_tau, strict=True):
            days = lattice.days[nodes][:1]
            ordinary_vols = law.true_volatility(state, np.array([tau]), self._deltas)
            true_vols = schedule.with_lumps(ordinary_vols, days, np.array([date]), news)[0]
            quoted_vols = self._noise[self.settings.days.index(days[0])] * true_vols
            moneyness = moneyness_from_delta(self._deltas[:, None], quoted_vols * np.sqrt(tau))
            vols[nodes] = regrid(tau, moneyness, quoted_vols, lattice.m[nodes])
        repaired = repair_vols(lattice, vols, guess=vols[:, 0])
        return Surfaces(lattice, vols), repaired


def _other_market_error(history: SurfaceHistory, cause: str) -> InputError:
    """Return the error for a history that the oracle's settings did not make."""
    return InputError(
        f"The oracle knows only the synthetic market, and this {history.underlying} is not from "
        f"it: {cause}. Leave oracle out of engines."
    )
