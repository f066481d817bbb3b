"""Uploading a saved model to MLflow as a pyfunc, whose code is ``pyfunc.py``."""

import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from nsde_risk.api import value_at_risk
from nsde_risk.app.tracking.provenance import pip_requirement
from nsde_risk.app.tracking.registry import ServedModel
from nsde_risk.app.tracking.store import MODEL_ARTIFACT, Store
from nsde_risk.validation import parameters


def upload_pyfunc(
    store: Store, run_id: str, folder: Path, source: Path, served: ServedModel
) -> None:
    """Wrap the saved model in ``folder`` as a pyfunc, and add that to a run's artifacts.

    Args:
        source: the folder with the modules of the user's classes, which need not exist.
    """
    from mlflow import pyfunc

    code_paths = None
    if served.classes and source.exists():
        code_paths = sorted(map(str, source.iterdir()))
    with tempfile.TemporaryDirectory() as scratch, _imports_restored():
        target = str(Path(scratch) / MODEL_ARTIFACT)
        pyfunc.save_model(
            target,
            python_model=str(Path(__file__).with_name("pyfunc.py")),
            artifacts={"model": str(folder)},
            code_paths=code_paths,
            model_config={"engine": served.engine, "classes": dict(served.classes)},
            pip_requirements=[pip_requirement()],
            signature=_signature(served.engine),
        )
        store.client.log_artifacts(run_id, target, MODEL_ARTIFACT)


@contextmanager
def _imports_restored() -> Iterator[None]:
    """Put Python's path and its loaded modules back after the block.

    MLflow adds a model's code to the path, and may forget the modules of the same names.
    """
    path = sys.path.copy()
    modules = sys.modules.copy()
    try:
        yield
    finally:
        sys.path[:] = path
        sys.modules.update(modules)


def _signature(engine: str) -> Any:
    """Return the pyfunc's signature, which declares its parameters but not its input.

    A book's optional columns and date formats are its reader's business.
    """
    from mlflow.models import ModelSignature
    from mlflow.types import ParamSchema, ParamSpec

    declared = parameters(value_at_risk)
    specs = [
        ParamSpec("horizon", "long", declared["horizon"].default),
        ParamSpec("level", "double", declared["level"].default),
        ParamSpec("engine", "string", engine),
    ]
    return ModelSignature(params=ParamSchema(specs))
