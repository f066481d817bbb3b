"""``.ci/check-lower-bounds`` tries the bounds. These tests keep what it has found."""

import pytest
from packaging.version import Version

from tests.lower_bounds import lower_bounds

FIRST_THAT_WORKS = {
    "exchange-calendars": "4.13.4",  # 4.13 lacks XEUR
    "filelock": "3.14",  # FileLock(blocking=)
    "mlflow": "3.16",  # earlier ones ask for pandas below 3
    "pydantic": "2.9",  # MLflow's server asks for it
    "statsmodels": "0.14.6",  # earlier ones fail to import under pandas 3
}


def test_every_dependency_has_a_lower_bound():
    assert [name for name, version in lower_bounds().items() if not version] == []


@pytest.mark.parametrize(("name", "version"), FIRST_THAT_WORKS.items())
def test_no_bound_admits_a_version_that_is_known_to_fail(name, version):
    assert Version(lower_bounds()[name]) >= Version(version)
