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

_OWN_STREAMS = 2**32
"""Added to the seed, so that the oracle never replays the draws that made the data."""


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
        self.settings, self.count, self.seed = settings, scenarios, seed
        self._dates = settings.dates
        self._underlying = ""

    @property
    def uses_model(self) -> bool:
        return False

    def fit(self, training: Training) -> None:
        history, settings = training.history, self.settings
        if history.underlying not in settings.underlyings:
            raise _foreign(history, f"its underlyings are {', '.join(settings.underlyings)}")
        if not np.isin(history.lattice.days, settings.days).all():
            raise InputError(
                "The oracle needs a lattice on the quoted expiries: dataset.lattice_days must be "
                "among dataset.days."
            )
        self._underlying = history.underlying
        self._states = true_states(settings, history.underlying)
        self._state(history)
        self._stream = (_OWN_STREAMS + self.seed, index_number(history.underlying))
        self._shocks = law.Shocks.draw(1, self.count, *self._stream)
        self._deltas = np.array(settings.deltas[::-1])  # by increasing strike
        rng = np.random.default_rng([self._stream[0], 0, self._stream[1]])
        self._noise = law.quote_noise(settings.tau, self._deltas, self.count, rng)

    def scenarios(self, history: SurfaceHistory, horizons: Sequence[int]) -> dict[int, Scenarios]:
        today = self._state(history)
        if len(self._shocks.moves) < max(horizons):
            self._shocks = law.Shocks.draw(max(horizons), self.count, *self._stream)
        state = np.repeat(today[:, None], self.count, axis=1)
        result: dict[int, Scenarios] = {}
        dates = self._dates_ahead(history.dates[-1], max(horizons))
        sizes = schedule.move_sizes(dates) if self.settings.closures else np.ones(len(dates))
        news = self.settings.news(history.underlying)
        rng = np.random.default_rng([self._stream[0], 8, self._stream[1]])
        for day in range(max(horizons)):
            state = law.step(state, sizes[day] * self._shocks.moves[day], self._shocks.regime[day])
            if ((dates[day] <= news) & (news < dates[day + 1])).any():
                state[law.LOG_SPOT] += schedule.jumps(rng, self.count)
            if day + 1 in horizons:
                surfaces, repaired = self._observe(state, history.lattice, dates[day + 1], news)
                log_return = state[law.LOG_SPOT] - today[law.LOG_SPOT]
                result[day + 1] = SurfaceScenarios(log_return, surfaces, {"repaired": repaired})
        return result

    def _dates_ahead(self, today: np.datetime64, days: int) -> Dates:
        """(days + 1,) today, and the trading days that follow it."""
        far_enough = today + 2 * days + 14
        return schedule.trading_days(today, far_enough, self.settings.closures)[: days + 1]

    def _state(self, history: SurfaceHistory) -> Floats:
        """The hidden state on the last day of ``history``, which must be the oracle's market."""
        if history.underlying != self._underlying:
            raise InputError(f"The oracle has not been fitted to {history.underlying}.")
        date = history.dates[-1]
        day = np.flatnonzero(self._dates == date)
        if not len(day):
            raise _foreign(history, f"it has no quotes on {date}")
        state = self._states[:, day[0]]
        if abs(np.log(history.spot[-1]) - state[law.LOG_SPOT]) > 1e-9:
            raise _foreign(history, f"spot differs on {date}, as it does with another dataset.seed")
        return state

    def _observe(
        self, state: Floats, lattice: Lattice, date: np.datetime64, news: Dates
    ) -> tuple[Surfaces, float]:
        """The surfaces that these (7, M) states leave on the lattice, and the share repaired."""
        vols = np.empty((len(lattice), self.count))
        for nodes, tau in zip(lattice.slices, lattice.expiry_tau, strict=True):
            noise = self._noise[self.settings.days.index(lattice.days[nodes.start])]
            true = law.true_volatility(state, np.array([tau]), self._deltas)
            days = lattice.days[nodes][:1]
            quoted = noise * schedule.with_lumps(true, days, np.array([date]), news)[0]
            m = moneyness_from_delta(self._deltas[:, None], quoted * np.sqrt(tau))
            vols[nodes] = regrid(tau, m, quoted, lattice.m[nodes])
        repaired = repair_vols(lattice, vols, vols[:, 0])
        return Surfaces(lattice, vols), repaired


def _foreign(history: SurfaceHistory, cause: str) -> InputError:
    return InputError(
        f"The oracle knows only the synthetic market, and this {history.underlying} is not from "
        f"it: {cause}. Leave oracle out of engines."
    )
