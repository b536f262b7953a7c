import json
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch

import torchmix as tm
from tests.helpers import CONFIG, SCENE, places, record
from tests.receivers import BANKS, HOLES, RADAR, SWITCHED, bank, edges, recorded

FORMATS = [("a.npz", "7"), ("a.mat", "7"), ("a.mat", "7.3")]
GEOMETRY = {key: getattr(RADAR, key).numpy() for key in ("tx_positions", "rx_positions", "code")}


def variables(capture):
    adc = {key: np.asarray(value) for key, value in capture.quantizer().description().items() if value is not None}
    return GEOMETRY | adc | {"samples": capture.samples.numpy()}


@pytest.mark.parametrize(("file", "version"), FORMATS)
@pytest.mark.parametrize("name", BANKS)
def test_a_saved_capture_comes_back_whole(tmp_path, name, file, version):
    adc = bank(name, step=[0.5, 0.6, 0.7])
    capture = tm.simulate(RADAR, SCENE, adc, 0.3)
    tm.save_capture(tmp_path / file, capture, mat_version=version)
    assert np.array_equal(edges(tm.load_capture(tmp_path / file)), edges(capture))


@pytest.mark.parametrize("file", ["a.npz", "a.mat"])
@pytest.mark.parametrize("name", BANKS)
def test_a_saved_design_comes_back_whole(tmp_path, name, file):
    tm.save_design(tmp_path / file, RADAR, bank(name))
    radar, adc = tm.load_design(tmp_path / file)
    assert np.array_equal(edges(tm.simulate(radar, SCENE, adc, 0.3)), edges(recorded(name)))


def test_a_file_has_the_oldest_version_that_holds_it(tmp_path):
    for capture, version in [(record(), 1), *((recorded(name), 2) for name in BANKS)]:
        tm.save_capture(tmp_path / "a.npz", capture)
        assert np.load(tmp_path / "a.npz")["format_version"] == version


def test_version_one_files_keep_the_names_that_were_free(tmp_path):
    np.savez(tmp_path / "a.npz", **variables(record(RADAR)) | {"bits": 12, "format_version": 1})
    with pytest.warns(UserWarning, match="'bits' is ignored, because format_version is 1"):
        assert tm.load_capture(tmp_path / "a.npz").bits == 1
    np.savez(tmp_path / "a.npz", **variables(recorded("everything")), format_version=5)
    with pytest.raises(tm.InputError, match="reads up to 4"):
        tm.load_capture(tmp_path / "a.npz")


def test_matlab_habits_with_masks_per_pulse(tmp_path):
    capture = recorded("everything", np.full(3, 0.3))
    fields = variables(capture)
    fields |= {"samples": np.where(HOLES, fields["samples"], np.nan).T, "thresholds": fields["thresholds"].T}
    scipy.io.savemat(tmp_path / "a.mat", fields | {"high_precision": 1.0 * SWITCHED.numpy().T, "valid": HOLES.T})
    assert np.array_equal(edges(tm.load_capture(tmp_path / "a.mat")), edges(capture))


def test_gains_are_calibrated_out_of_every_kind_of_reading(tmp_path):
    gains, adc = torch.tensor([1.3j, -0.8, 0.6 + 0.6j, 1]), bank("everything")
    analog = tm.simulate(RADAR, SCENE, bank("clipping", full_scale=None), 0.02).samples * gains[:, None]
    np.savez(tmp_path / "a.npz", **variables(tm.Capture(RADAR, adc(analog), **adc.description())), rx_gains=gains)
    tm.save_capture(tmp_path / "b.npz", tm.load_capture(tmp_path / "a.npz"))
    found = tm.estimate(tm.load_capture(tmp_path / "b.npz"))
    assert places(found) == pytest.approx(np.array([[0.35, 1.1], [-0.6, -2.0]]), abs=3e-3)
    assert found.targets[0].amplitude == pytest.approx(1, abs=0.03)


def test_a_config_gives_every_command_its_adcs(cli):
    adc = "switched: 1\n  bits: 3\n  full_scale: 1.5\n  missing: {receivers: 2, pulses: [3, 4]}"
    Path("scene.yaml").write_text(CONFIG.replace("precise_receivers: [0, 1]", adc))
    cli("simulate scene.yaml --out c.mat --trials 2")
    capture = tm.load_capture("c.mat")
    assert (capture.bits, capture.full_scale, int(capture.present.sum())) == (3, 1.5, 3 * 14)
    assert torch.equal(capture.high_precision, SWITCHED) and capture.thresholds.real.abs().max() < capture.step[0] / 2
    bound = tm.crb(capture.radar, capture.truth[0], capture[0].quantizer(), 0.05)
    assert json.loads(cli("crb scene.yaml --json").out)["targets"][0]["real_std"] == pytest.approx(bound.real_std[0])
    assert json.loads(cli("study scene.yaml --trials 3 --out study --json --workers 1").out)["found"] == 1
    assert json.loads(Path("study/study.json").read_text())["format_version"] == 2
    Path("scene.yaml").write_text(Path("scene.yaml").read_text().replace("1.5", "1.6"))
    assert "another config" in cli("study scene.yaml --trials 3 --out study").err


def test_quantize_makes_a_switched_few_bit_capture(cli):
    Path("scene.yaml").write_text(CONFIG.replace("[0, 1]", "[0, 1, 2, 3]"))
    cli("simulate scene.yaml --out full.npz")
    assert cli("quantize full.npz --switched 1 --bits 2 --full-scale 2 --out mixed.npz").code == 0
    mixed = tm.load_capture("mixed.npz")
    (low, high), analog = edges(mixed), edges(tm.load_capture("full.npz"))[0]
    assert ((low <= analog) & (analog <= high)).all() and (mixed.bits, int(mixed.precise.sum())) == (2, 16)
    assert "no effect" in cli("quantize full.npz --switched 1 --step 2 --out mixed.npz").err


@pytest.mark.parametrize(
    ("adc", "message"),
    [
        ("switched: 5", "adc.switched.*between 1 and 4"),
        ("switched: {order: randm}", "did you mean 'random'"),
        ("precise_receivers: []\n  step: 1", "give adc.bits"),
        ("bits: 2", "exactly one of"),
        ("valid: [0, 2]", "use adc.missing"),
        ("missing: {pulses: [16]}", "from 0 to 15"),
    ],
)
def test_mistakes_in_a_config_are_named(tmp_path, adc, message):
    (tmp_path / "a.yaml").write_text(CONFIG.replace("precise_receivers: [0, 1]", adc))
    with pytest.raises(tm.InputError, match=message):
        tm.load_scenario(tmp_path / "a.yaml")
