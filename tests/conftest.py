import gc
import zlib
from collections import Counter
from pathlib import Path

import pytest
from brokers import Mosquitto

gc.set_threshold(100_000)  # with all the libraries loaded, the usual collections take a tenth of the time


def pytest_addoption(parser):
    parser.addoption("--thorough", action="store_true", help="Run every case of the tests that are marked `sampled`.")


def pytest_collection_modifyitems(config, items):
    """Keep one in so many cases of each test that is marked `sampled`. Different tests keep different ones."""
    seen, kept = Counter(), []
    for item in items:
        mark, test = item.get_closest_marker("sampled"), item.nodeid.partition("[")[0]
        seen[test] += 1
        if not mark or config.getoption("thorough") or (seen[test] + zlib.crc32(test.encode())) % mark.args[0] == 0:
            kept.append(item)
    items[:] = kept


@pytest.fixture(scope="session")
def data():
    """The folder of public grids, series and QPs, which is kept beside the checkout."""
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public reference data is not beside the checkout")
    return folder


@pytest.fixture
def mosquitto(tmp_path):
    with Mosquitto(tmp_path) as broker:
        yield broker
