"""A saved model as an MLflow pyfunc. MLflow stores this file in place of a pickle."""

from typing import Any

import pandas as pd
from mlflow.models import set_model
from mlflow.pyfunc import PythonModel, PythonModelContext

from nsde_risk import api


class BookRiskModel(PythonModel):
    """Maps a book to its risk on the model's last day: a row for the total, then each portfolio."""

    def load_context(self, context: PythonModelContext) -> None:
        self._saved = api.load_model(context.artifacts["model"])

    def predict(
        self,
        context: PythonModelContext,
        model_input: pd.DataFrame,
        params: dict[str, Any] | None = None,
    ) -> pd.DataFrame:
        return api.value_at_risk(self._saved, model_input, **(params or {})).portfolios


set_model(BookRiskModel())
