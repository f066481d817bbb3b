"""A saved model as an MLflow pyfunc.

MLflow stores a copy of this file with each model, in place of a pickle. Later releases must still
run those copies, so it imports nothing from the product but the public ``api``.
"""

import pkgutil
from typing import Any

import pandas as pd
from mlflow.models import set_model
from mlflow.pyfunc import PythonModel, PythonModelContext

from nsde_risk import api


class BookRiskModel(PythonModel):
    """A model from a book to its risk on the last day: a row for the total, then each portfolio.

    It answers with an engine that its run tested, and the column ``engine`` names it. MLflow keeps
    the source of a user's own engines beside this file, and imports them from there.
    """

    def load_context(self, context: PythonModelContext) -> None:
        """Load the saved model, its default engine, and the dotted names of the user's engines."""
        self._saved = api.load_model(context.artifacts["model"])
        self._engine = context.model_config["engine"]
        self._classes = context.model_config["classes"]

    def predict(
        self,
        context: PythonModelContext,
        model_input: pd.DataFrame,
        params: dict[str, Any] | None = None,
    ) -> pd.DataFrame:
        """Return the risk of the book ``model_input``.

        Args:
            params: the ``horizon``, ``level`` and ``engine``, where they are not the defaults.
        """
        arguments = {"engine": self._engine, **(params or {})}
        saved = self._saved
        name = arguments["engine"]
        if name in self._classes:  # only now, so that no other engine needs its libraries
            saved = saved.supplying(name, pkgutil.resolve_name(self._classes[name]))
        risk = api.value_at_risk(saved, model_input, **arguments)
        return risk.portfolios.assign(engine=risk.forecast.engine)


set_model(BookRiskModel())
