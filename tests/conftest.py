from pathlib import Path

import pytest
from brokers import Mosquitto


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
