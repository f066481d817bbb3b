from pathlib import Path

import pytest

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real market data, which is licensed and so is not part of the project."""
    if not SHARED_DATA.is_dir():
        pytest.skip("real market data is not present in ../shared/data")
    return SHARED_DATA
