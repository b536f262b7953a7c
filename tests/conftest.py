import os
from typing import NamedTuple

import pytest
import torch

from tests.helpers import CONFIG
from torchmix.cli.main import main

if "PYTEST_XDIST_WORKER" in os.environ:  # the processes share the cores
    torch.set_num_threads(1)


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
