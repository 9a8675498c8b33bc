import pytest

from benchmarks import common


@pytest.fixture(scope="session")
def real_data():
    """A function that reads a real data set by name."""
    if not common.DATA.is_dir():
        pytest.skip("the real data sets are absent; set EBSHRINK_DATA to their folder")
    return common.read
