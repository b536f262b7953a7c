import gc
import os
from typing import NamedTuple
from unittest import mock

import pytest

# The fixtures import torchmix themselves, or the process that only hands out the tests would load PyTorch first.


def pytest_configure(config):
    """Test processes share the cores. They and their own children inherit this before they load NumPy or PyTorch."""
    if config.getoption("numprocesses", None):
        os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
        os.environ["LOKY_MAX_CPU_COUNT"] = "1"  # so workers start only where a test asks for them


def pytest_collection():
    """The imports leave a great many objects, which every full garbage collection would go through again."""
    gc.disable()


def pytest_collection_finish():
    gc.freeze()
    gc.enable()
    gc.set_threshold(20_000)


@pytest.fixture(autouse=True)
def rough_pictures(request, monkeypatch):
    """Figures are drawn once and small, without the layout's trial drawing, unless a test is marked `true_pictures`."""
    from matplotlib.figure import Figure

    def savefig(figure, *args, save=Figure.savefig, **settings):
        figure.set_layout_engine(None)
        save(figure, *args, **settings | {"dpi": 50})

    if not request.node.get_closest_marker("true_pictures"):
        monkeypatch.setattr(Figure, "savefig", savefig)


@pytest.fixture
def brief_comparison(monkeypatch):
    """`torchmix design` then compares its result on one batch of scenes and one trial."""
    from torchmix.studies import comparison

    def compare(scenario, learned, trials, *settings):
        with mock.patch.object(comparison, "_BATCHES", 1):
            return comparison.compare_designs(scenario, learned, 1, *settings)

    monkeypatch.setattr("torchmix.cli.design.compare_designs", compare)


class Run(NamedTuple):
    code: int
    out: str
    err: str


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs the command line in a scratch folder that holds scene.yaml."""
    from tests.helpers import CONFIG
    from torchmix.cli.main import main

    monkeypatch.chdir(tmp_path)
    (tmp_path / "scene.yaml").write_text(CONFIG)
    return lambda line: Run(main(line.split()), *capsys.readouterr())
