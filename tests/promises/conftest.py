import pytest

from nsde_risk.app.tracking.store import configure_mlflow


@pytest.fixture(autouse=True)
def own_store(monkeypatch):
    configure_mlflow()
    monkeypatch.delenv("MLFLOW_TRACKING_URI", raising=False)
