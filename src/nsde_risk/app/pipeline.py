"""The study, in the order of the paper: data, factors, dynamics, backtest, report."""

import yaml

from nsde_risk.app.cache import StageCache
from nsde_risk.app.config import Job
from nsde_risk.app.console import Reporter
from nsde_risk.app.folder import FORECASTS, MODEL, SETTINGS, RunFolder, write_text
from nsde_risk.app.results import Results
from nsde_risk.app.tracking import TrackedRun
from nsde_risk.backtest.forecasts import write_parquet
from nsde_risk.backtest.plan import plan_backtest, training_histories
from nsde_risk.backtest.runner import Runner


def run_study(
    job: Job, name: str, threads: int, folder: RunFolder, run: TrackedRun, reporter: Reporter
) -> str:
    """Do one job, fill its folder and its MLflow run, and return its verdict as text."""
    cache = StageCache(job.options.cache_dir)
    runner = Runner(job.model, cache, reporter.progress, threads, job.options.trainer.accelerator)
    results = Results(run)
    plan = trained = backtest = None

    with reporter.stage("Preparing arbitrage-free surfaces"):
        market, test_start = job.dataset.load(cache)
        results.add_market(market, test_start, job.dataset)
        # Whatever the data can rule out is refused here, before any training.
        if job.engines:
            plan = plan_backtest(market.histories, job.engines, test_start, job.backtest)
            runner.check_baselines(plan)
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
        write_text(scratch / SETTINGS, yaml.safe_dump(job.parameters, sort_keys=False))
        if backtest:
            write_parquet(backtest.forecasts, scratch / FORECASTS)
        results.write(scratch)

    run.log_artifacts(path for path in folder.results() if path.name != MODEL)
    return results.verdict()
