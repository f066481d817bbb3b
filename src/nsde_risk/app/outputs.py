"""A job's study, and what it leaves: its folder, its report and its MLflow run."""

from pathlib import Path

import yaml

from nsde_risk.app.cache import StageCache
from nsde_risk.app.config.job import Job
from nsde_risk.app.console import ProgressReporter
from nsde_risk.app.folder import FORECAST_FILES, MODEL, SETTINGS, SOURCE, TABLES_TEXT, RunFolder
from nsde_risk.app.results import ResultCollector
from nsde_risk.app.sources import copy_sources, library_versions
from nsde_risk.app.tracking.headline import OBJECTIVE
from nsde_risk.app.tracking.registry import ENGINE_TAG, VARIANT_TAG, ServedModel
from nsde_risk.app.tracking.run import TrackedRun
from nsde_risk.backtest.forecasts import LISTED, STANDARD, write_parquet
from nsde_risk.report.diagnostics.collect import diagnostics_job
from nsde_risk.report.inputs import ReportInputs
from nsde_risk.report.table_files import write_table_files
from nsde_risk.store.model import save_model
from nsde_risk.study.pipeline import Design, StudyResult, run_study
from nsde_risk.study.runner import Runner
from nsde_risk.study.search import score
from nsde_risk.validation import flatten


def run_job(
    job: Job,
    *,
    name: str,
    threads: int,
    folder: RunFolder,
    run: TrackedRun,
    reporter: ProgressReporter,
    scored_engine: str,
    served_engine: str,
) -> tuple[str, float | None]:
    """Do one job's study, and fill its folder and its MLflow run.

    Args:
        scored_engine: the engine whose score is the objective, if the job is a trial of a search.
        served_engine: the engine with which the job's model answers in MLflow.

    Returns:
        The verdict as text, and the objective, which is None outside a search.
    """
    report = job.options.report
    search = job.dataset.search
    cache = StageCache(job.options.cache_dir)
    runner = Runner(job.model, cache, reporter.progress, threads)
    results = ResultCollector(run, reporter, job.dataset)
    outcome = run_study(_design(job), runner, results)

    objective = None
    if search and outcome.backtest:
        leading_backtest = outcome.backtest.listed or outcome.backtest
        objective = score(leading_backtest.evaluation, scored_engine, search.objective)
        results.add_metrics({OBJECTIVE: objective})

    if report.enabled:
        # The diagnostics start here, so that a worker can compute them during the saving.
        parameters = flatten(job.parameters)
        study = ReportInputs.of(outcome, name, job.dataset.made_up, parameters, reporter.warnings)
        checks = diagnostics_job(study, report.steps, job.model.seed)
        wait_for_diagnostics = runner.workers.started(checks)

    with reporter.stage("Saving results"), folder.publishing() as scratch:
        _save_study(job, name, outcome, scratch)
        results.add_tables({"libraries": library_versions()})
        results.write(scratch)

    if report.enabled:
        with reporter.stage("Drawing the report"), folder.publishing() as scratch:
            from nsde_risk.report import html  # matplotlib is slow to import

            figures = html.early_figures(study)
            diagnostics = wait_for_diagnostics()
            results.add_metrics(diagnostics.metrics)
            results.add_tables(diagnostics.tables)
            html.write_report(
                study, diagnostics, scratch, reporter.progress, figures, report.formats
            )
            results.write(scratch)

    with reporter.stage("Recording the results in MLflow"):
        run.log_artifacts(path for path in folder.results() if path.name != MODEL)
        if outcome.model:
            classes = {key: engine.target for key, engine in outcome.model.own_engines.items()}
            tags = {VARIANT_TAG: name, ENGINE_TAG: served_engine} | results.version_tags()
            # A trial's model lacks the last training days, so it is not registered.
            served = ServedModel(served_engine, classes, tags=None if search else tags)
            run.log_model(folder.path / MODEL, folder.path / SOURCE, served)
    return results.verdict(), objective


def _design(job: Job) -> Design:
    """Return what the study of a job is to do. Long paths are scored only for a report."""
    return Design(
        job.dataset,
        job.engines,
        job.backtest,
        job.book or None,
        train=job.options.train,
        additions=job.additions,
        paths=job.options.report.paths if job.options.report.enabled else 0,
    )


def _save_study(job: Job, name: str, outcome: StudyResult, folder: Path) -> None:
    """Write the settings, the forecasts, the main tables, the model and the user's own source."""
    (folder / SETTINGS).write_text(yaml.safe_dump(job.parameters, sort_keys=False))
    backtest = outcome.backtest
    if backtest:
        write_parquet(backtest.forecasts, folder / FORECAST_FILES[STANDARD])
        if backtest.listed:
            write_parquet(backtest.listed.forecasts, folder / FORECAST_FILES[LISTED])
        write_table_files(backtest, name, job.dataset.made_up, folder / TABLES_TEXT)
    if outcome.model:
        save_model(outcome.model, folder / MODEL)
    copy_sources(job.own_classes, folder / SOURCE)
