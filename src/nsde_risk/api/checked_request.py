"""The model, the engine and the numbers of a request about a book, checked before any work."""

from dataclasses import dataclass

from nsde_risk.api.arguments import as_model, as_number, as_whole_number, proxy_names
from nsde_risk.api.request import BookRequest, MarkChoice
from nsde_risk.engines.learners import TrainedEngine
from nsde_risk.engines.registry import engine_names
from nsde_risk.errors import InputError
from nsde_risk.io import limits
from nsde_risk.risk.measures import check_scenarios
from nsde_risk.store.saved import SavedModel
from nsde_risk.validation import convert, with_keys


@dataclass(frozen=True, eq=False)
class CheckedRequest:
    """The arguments that say how a book's risk is measured, with the model's defaults filled in.

    Attributes:
        model: an empty one if the caller gave none.
        horizon: in trading days.
        scenarios: how many an engine draws, if it draws any.
        engine: None if it must be trained and there is no model. That is allowed as long as the
            history is too short for a VaR, so that a book's first day needs no model.
        engine_error: why ``engine`` is None, to be raised if the history does allow a VaR.
        proxies: the proxy that the caller chose for each underlying.
    """

    model: SavedModel
    level: float
    horizon: int
    seed: int
    scenarios: int
    engine_name: str
    engine: TrainedEngine | None
    engine_error: InputError | None
    marks: MarkChoice
    currency: str | None
    proxies: dict[str, str]


def check_request(request: BookRequest) -> CheckedRequest:
    """Load the model, find the engine, and raise ``InputError`` for an argument that is wrong."""
    model = SavedModel() if request.model is None else as_model(request.model)
    level = as_number(request.level, "level", example=0.99)
    horizon = as_whole_number(request.horizon, "horizon", least=1, most=limits.MAX_HORIZON)
    seed = model.seed if request.seed is None else request.seed
    seed = as_whole_number(seed, "seed", least=0)
    scenarios = model.scenarios if request.scenarios is None else request.scenarios
    scenarios = as_whole_number(scenarios, "scenarios", least=1)
    limits.check_scenarios(scenarios, "scenarios")
    # This only refuses a wrong key. The settings are built when the market is read.
    with_keys([model.read_settings, model.prepare_settings], request.dataset, "dataset")

    engine = None
    engine_error = None
    try:
        engine_name, engine = model.trained_engine(request.engine)
    except InputError as error:
        is_built_in = isinstance(request.engine, str) and request.engine in engine_names()
        if model.histories or request.market is None or not is_built_in:
            raise
        engine_name = str(request.engine)
        engine_error = error
    if not model.histories and request.market is None:
        raise InputError("With no model, the history comes from market=..., which is missing.")

    # A historical engine has as many scenarios as past moves, which are not counted yet.
    draws_scenarios = engine is not None and engine.spec.uses_seed
    check_scenarios(scenarios if draws_scenarios else limits.MAX_SCENARIOS, level)
    return CheckedRequest(
        model=model,
        level=level,
        horizon=horizon,
        seed=seed,
        scenarios=scenarios,
        engine_name=engine_name,
        engine=engine,
        engine_error=engine_error,
        marks=convert(request.marks, MarkChoice, "marks"),
        currency=convert(request.currency, str | None, "currency"),
        proxies=proxy_names(request.proxies),
    )
