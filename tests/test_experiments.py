import importlib
import re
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
    "image_methods": None,
    "measured": None,
    "methods_against_snr": "methods_against_snr.png",
    "error_against_power": "error_against_power.png",
    "off_grid": "off_grid.png",
    "paper_crb": "paper_crb.png",
    "paper_images": "paper_images.png",
    "paper_rmse": "paper_rmse.png",
    "raw_baseline": "raw_baseline.png",
    "satellite": None,
    "recordings": None,
    "shortcuts": None,
    "start": None,
    "train_phases": None,
    "train_receiver": "learned-imager.ckpt",
    "train_unrolled": "unrolled.ckpt",
}

# The start of a row, the place of a number in the rest of it, that number's expected value, and its tolerance.
EXPECTED = {
    "accuracy": ("4 over 20 dB, uneven, 2 precise", 10, 1, 0.55),  # RMSE / CRB: three deviations for 16 errors
    "against_xwr": ("simulated, ml", 2, 100, 0),  # the percentage found, of targets far above the noise
    # One outer iteration, in quick G. The literal one has 11 products of 64 times the size; a quarter of that may pass.
    "benchmark": ("mLIKES, the paper's scene", 1, 88, 87),
    "dynamic_range": ("2", 2, 44, 8),  # the manual's dB for a fixed precise ADC, from one trial
    "faults": ("a dead receiver", 2, 100, 0),  # the percentage in which it is named
    "following": ("following", 1, 3.2, 1.5),  # the loss: no less than the 1.7 dB of signs on the echo, and far under 10
    "image_methods": ("precise", 0, 100, 0),  # the percentage that mLIKES shows, of targets far above the noise
    "methods_against_snr": ("ml", 1, 1, 0),  # the share found, 20 dB above the noise
    "error_against_power": ("switched 2", 2, 1, 0),  # the share found: a switch leaves no wrong lobes
    "measured": ("Raw, precise", 2, 100, 0),  # the percentage of clear peaks kept
    "off_grid": ("off_grid=True", 0, 1, 0),  # the share shown
    "paper_crb": ("5 precise", 3, 2**0.5, 0.02),  # beside a strong target only the precise half informs
    "paper_images": ("Gridless ml", 0, 29, 1),  # of 30; one precise receiver can leave one or two too little evidence
    "paper_rmse": ("ml", 5, 1, 0),  # equal targets are always covered
    "raw_baseline": ("mixed, ml", 0, 100, 0),  # the percentage found
    "recordings": ("Simulated", 3, 0, 1),  # degrees of error in the strongest angle, behind coupling of -20 dB
    "satellite": ("1", 0, 0.3, 0.02),  # the sine of the simulated source, to four deviations
    "shortcuts": ("4 x 16 samples", 0, 0, 0.01),  # the approximate image's difference: 40 dB down
    "start": ("0.4", 2, 2, 0),  # the default start finds both targets
    "train_phases": ("learned", 1, 5, 1),  # of 6.7 degrees; two steps of Adam move a phase by at most 2.6
    "train_receiver": ("with the network", 2, 67, 15),  # the manual's percentage found, from ten targets
    "train_unrolled": ("4 x 6 antennas, 32 pulses", 1, -9.8, 3),  # the manual's mean for the classical steps; 2 scenes
}


@pytest.mark.filterwarnings("ignore:.*(many workers|LeafSpec)")
@pytest.mark.parametrize("name", sorted({path.stem for path in (ROOT / "experiments").glob("*.py")} - {"common"}))
def test_quick_mode_prints_a_table_and_writes_its_file(name, tmp_path, monkeypatch, capsys):
    monkeypatch.syspath_prepend(ROOT / "experiments")
    monkeypatch.setattr(sys, "argv", [name, "--quick", "--out", str(tmp_path)])
    importlib.import_module(name).main()
    rows, (start, place, expected, tolerance) = capsys.readouterr().out.splitlines(), EXPECTED[name]
    rest = next(row.removeprefix(f"| {start} |") for row in rows if row.startswith(f"| {start} |"))
    assert float(re.findall(r"-?\d[\d.]*(?:e-?\d+)?", rest)[place]) == pytest.approx(expected, abs=tolerance)
    if name == "error_against_power":
        assert rows[-1].split(" | ")[2] == "6.55"  # watts for 16 ADCs of 2^12 steps, at 100 fJ and 1 GHz
    last_row = rows[-1]
    assert last_row.startswith("| ") and any(character.isdigit() for character in last_row)
    assert FILES[name] is None or (tmp_path / FILES[name]).stat().st_size > 1000
