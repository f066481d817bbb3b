"""A job's study, and what it leaves: its folder, its report and its MLflow run."""

import yaml

from nsde_risk.app.cache import StageCache
from nsde_risk.app.config.job import Job
from nsde_risk.app.console import Reporter
from nsde_risk.app.folder import FORECAST_FILES, MODEL, SETTINGS, SOURCE, TABLES_TEXT, RunFolder
from nsde_risk.app.results import Results
from nsde_risk.app.sources import copy_sources, library_versions
from nsde_risk.app.tracking.headline import OBJECTIVE
from nsde_risk.app.tracking.registry import ENGINE_TAG, VARIANT_TAG, ServedModel
from nsde_risk.app.tracking.run import TrackedRun
from nsde_risk.backtest.forecasts import LISTED, STANDARD, write_parquet
from nsde_risk.report.diagnostics.collect import diagnostics_job
from nsde_risk.report.inputs import Study
from nsde_risk.report.table_files import write_table_files
from nsde_risk.store.model import save_model
from nsde_risk.study.pipeline import Design, run_study
from nsde_risk.study.runner import Runner
from nsde_risk.study.search import score
from nsde_risk.validation import flatten


def run_job(
    job: Job,
    name: str,
    threads: int,
    folder: RunFolder,
    run: TrackedRun,
    reporter: Reporter,
    scored: str,
    served: str,
) -> tuple[str, float | None]:
    """Do one job, and fill its folder and its MLflow run.

    Args:
        served: the engine with which its model answers in MLflow.

    Returns:
        Its verdict as text, and in a search the objective of the engine ``scored``.
    """
    cache = StageCache(job.options.cache_dir)
    runner = Runner(job.model, cache, reporter.progress, threads)
    results = Results(run, reporter, job.dataset)
    design = Design(
        job.dataset,
        job.engines,
        job.backtest,
        job.book or None,
        train=job.options.train,
        additions=job.additions,
        paths=job.options.report.paths if job.options.report.enabled else 0,
    )
    outcome = run_study(design, runner, results)

    objective, search, backtest = None, job.dataset.search, outcome.backtest
    if search and backtest:
        objective = score((backtest.listed or backtest).evaluation, scored, search.objective)
        results.add({OBJECTIVE: objective}, {})

    if job.options.report.enabled:
        parameters = flatten(job.parameters)
        study = Study.of(outcome, name, job.dataset.made_up, parameters, reporter.warnings)
        checks = diagnostics_job(study, job.options.report.steps, job.model.seed)
        diagnosed = runner.workers.started(checks)

    with reporter.stage("Saving results"), folder.publishing() as scratch:
        (scratch / SETTINGS).write_text(yaml.safe_dump(job.parameters, sort_keys=False))
        for kind, tested in (STANDARD, backtest), (LISTED, backtest and backtest.listed):
            if tested:
                write_parquet(tested.forecasts, scratch / FORECAST_FILES[kind])
        if backtest:
            write_table_files(backtest, name, job.dataset.made_up, scratch / TABLES_TEXT)
        if outcome.model:
            save_model(outcome.model, scratch / MODEL)
        copy_sources(job.own_classes, scratch / SOURCE)
        results.add({}, {"libraries": library_versions()})
        results.write(scratch)

    if job.options.report.enabled:
        with reporter.stage("Drawing the report"), folder.publishing() as scratch:
            from nsde_risk.report import html  # matplotlib is slow to import

            drawn, diagnostics = html.early_figures(study), diagnosed()
            results.add(diagnostics.metrics, diagnostics.tables)
            formats = job.options.report.formats
            html.write_report(study, diagnostics, scratch, reporter.progress, drawn, formats)
            results.write(scratch)

    with reporter.stage("Recording the results in MLflow"):
        run.log_artifacts(path for path in folder.results() if path.name != MODEL)
        if outcome.model:
            classes = {name: own.target for name, own in outcome.model.own_engines.items()}
            tags = {VARIANT_TAG: name, ENGINE_TAG: served} | results.version_tags()
            offered = ServedModel(served, classes, None if search else tags)
            run.log_model(folder.path / MODEL, folder.path / SOURCE, offered)
    return results.verdict(), objective
