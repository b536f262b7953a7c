import gc
import os
from typing import NamedTuple

import pytest

from tests.helpers import CONFIG
from torchmix.cli.main import main


def pytest_configure(config):
    """Test processes share the cores. They and their own children inherit this before they load NumPy or PyTorch."""
    if config.getoption("numprocesses", None):
        os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"


def pytest_collection_finish():
    """The imports leave a great many objects, which every full garbage collection would go through again."""
    gc.freeze()


class Run(NamedTuple):
    code: int
    out: str
    err: str


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs the command line in a scratch folder that holds scene.yaml."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "scene.yaml").write_text(CONFIG)
    return lambda line: Run(main(line.split()), *capsys.readouterr())
