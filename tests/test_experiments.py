import importlib
import sys

import pytest

from tests.helpers import ROOT

FILES = {
    "accuracy": None,
    "against_xwr": None,
    "benchmark": None,
    "dynamic_range": "dynamic_range.png",
    "faults": None,
    "following": "following.png",
    "measured": None,
    "off_grid": "off_grid.png",
    "paper_crb": "paper_crb.png",
    "paper_images": "paper_images.png",
    "paper_rmse": "paper_rmse.png",
    "raw_baseline": "raw_baseline.png",
    "shortcuts": None,
    "start": None,
    "train_phases": None,
    "train_unrolled": "unrolled.ckpt",
}


@pytest.mark.filterwarnings("ignore:.*(many workers|LeafSpec)")
@pytest.mark.parametrize("name", sorted({path.stem for path in (ROOT / "experiments").glob("*.py")} - {"common"}))
def test_quick_mode_prints_a_table_and_writes_its_file(name, tmp_path, monkeypatch, capsys):
    monkeypatch.syspath_prepend(ROOT / "experiments")
    monkeypatch.setattr(sys, "argv", [name, "--quick", "--out", str(tmp_path)])
    importlib.import_module(name).main()
    last_row = capsys.readouterr().out.splitlines()[-1]
    assert last_row.startswith("| ") and any(character.isdigit() for character in last_row)
    assert FILES[name] is None or (tmp_path / FILES[name]).stat().st_size > 1000
