"""The study, in the order of the paper: data, factors, dynamics, backtest, report."""

import yaml

from nsde_risk.app.binding import flatten
from nsde_risk.app.cache import StageCache
from nsde_risk.app.config import Job
from nsde_risk.app.console import Reporter
from nsde_risk.app.folder import FORECASTS, MODEL, SETTINGS, RunFolder
from nsde_risk.app.results import Results
from nsde_risk.app.tracking import TrackedRun
from nsde_risk.backtest.forecasts import write_parquet
from nsde_risk.backtest.plan import plan_backtest, training_histories
from nsde_risk.backtest.runner import Runner, one_blas_thread
from nsde_risk.data.market import Market
from nsde_risk.dynamics.model import MarketModel
from nsde_risk.report.diagnostics import diagnose
from nsde_risk.report.study import Study
from nsde_risk.scenarios.builtin import engine_class, engine_names
from nsde_risk.scenarios.saved import SavedModel, save_model


def run_study(
    job: Job, name: str, threads: int, folder: RunFolder, run: TrackedRun, reporter: Reporter
) -> str:
    """Do one job, fill its folder and its MLflow run, and return its verdict as text."""
    cache = StageCache(job.options.cache_dir)
    runner = Runner(job.model, cache, reporter.progress, threads, job.options.trainer.accelerator)
    results = Results(run)
    plan = trained = backtest = None

    with reporter.stage("Preparing arbitrage-free surfaces"):
        book = job.dataset.read_book(job.book) if job.book else None
        market, test_start = job.dataset.load(cache)
        results.add_market(market, test_start, job.dataset)
        # Whatever the data can rule out is refused here, before any training.
        if job.engines:
            plan = plan_backtest(market.histories, job.engines, test_start, job.backtest, book)
            runner.check_engines(plan)
        training = training_histories(market.histories, test_start, job.backtest.window)

    with reporter.stage("Decoding factors"):
        factors, factor_metrics = runner.decode(training)
        results.add_factors(factor_metrics)

    if plan and plan.uses_model:
        with reporter.stage("Training the neural SDEs"):
            trained = runner.train(factors, training)
            results.add_training(trained)

    if plan:
        with reporter.stage("Backtesting"):
            backtest = runner.backtest(plan, trained.model if trained else None)
            results.add_backtest(backtest)

    with reporter.stage("Saving results"), folder.publishing() as scratch:
        (scratch / SETTINGS).write_text(yaml.safe_dump(job.parameters, sort_keys=False))
        if backtest:
            write_parquet(backtest.forecasts, scratch / FORECASTS)
        if trained:
            save_model(_saved_model(job, trained.model, market), scratch / MODEL)
        results.write(scratch)

    if job.options.report.enabled:
        with reporter.stage("Drawing the report"), folder.publishing() as scratch:
            from nsde_risk.report.html import write_report  # matplotlib is slow to import

            study = Study(
                title=name,
                synthetic=job.dataset.synthetic is not None,
                market=market,
                test_start=test_start,
                training=training,
                factors=factors,
                factor_metrics=factor_metrics,
                trained=trained,
                backtest=backtest,
                parameters=flatten(job.parameters),
                warnings=reporter.warnings,
            )
            with one_blas_thread():
                diagnostics = diagnose(study, job.options.report.steps, job.model.seed)
            results.add(diagnostics.metrics, diagnostics.tables)
            write_report(study, diagnostics, scratch, reporter.progress)
            results.write(scratch)

    with reporter.stage("Recording the results in MLflow"):
        run.log_artifacts(path for path in folder.results() if path.name != MODEL)
        if trained:
            run.log_model(folder.path / MODEL)
    return results.verdict()


def _saved_model(job: Job, model: MarketModel, market: Market) -> SavedModel:
    # Loading a model runs no code from it, so it cannot carry an engine of the user's own.
    built_in = {
        name: spec.arguments
        for name, spec in job.engines.items()
        if name in engine_names() and engine_class(name) is spec.engine
    }
    return SavedModel(
        model,
        {name: market.histories[name] for name in model.underlyings},
        job.dataset.read,
        job.dataset.prepare,
        built_in,
        scenarios=job.backtest.scenarios,
        seed=job.model.seed,
        train_days=job.backtest.window,
        synthetic=job.dataset.synthetic is not None,
    )
