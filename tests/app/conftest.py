import pytest

from tests.app.helpers import TINY, Cli


@pytest.fixture(scope="session")
def home(tmp_path_factory):
    """One store and one cache for all tests, since making either takes seconds."""
    return tmp_path_factory.mktemp("home")


@pytest.fixture(scope="session")
def cli(home):
    return Cli(home)


@pytest.fixture(scope="session")
def reference(cli):
    """An undisturbed run of the tiny job, which tests compare their own with."""
    return cli.run(*TINY).check()
