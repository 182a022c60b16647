import pytest

from tests.fixtures.estimators import write_clips


@pytest.fixture(scope="module")
def planted(tmp_path_factory):
    return write_clips(tmp_path_factory.mktemp("planted"), 0.7)
