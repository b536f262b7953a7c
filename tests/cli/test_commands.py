import json
from functools import partial
from pathlib import Path

import matplotlib.image
import numpy as np
import pytest
import torch

import torchmix as tm
from tests.helpers import CONFIG
from torchmix.cli import estimate
from torchmix.plots import angle_doppler
from torchmix.plots.figures import new_figure

EXPECTED = pytest.approx([20, -35], abs=1)


def angles(run, element=0):
    return [target["angle_deg"] for target in json.loads(run.out)["results"][element]["targets"]][:2]


def assert_pictures(folder, *names):
    assert sorted(path.name for path in Path(folder).glob("*.png")) == sorted(names)
    assert all(matplotlib.image.imread(Path(folder) / name).std() > 0.05 for name in names)


@pytest.mark.true_pictures
def test_demo_finds_its_targets(cli, monkeypatch):
    monkeypatch.setattr("torchmix.cli.demo.mlikes", partial(tm.mlikes, outer=1))  # of the images that are only drawn
    run = cli("demo")
    rows = [line.split() for line in run.out.splitlines()[4:10]]
    assert run.out.splitlines()[-1].split()[2:4] == ["24", "0"]  # the street's targets, found and false
    assert run.code == 0 and [float(row[1]) for row in rows] == pytest.approx([float(row[0]) for row in rows], abs=0.05)
    assert_pictures(".", "torchmix-demo.png")


@pytest.mark.parametrize("method", ["ml", "mlikes-relax"])
def test_simulate_then_estimate(cli, method):
    cli("simulate scene.yaml --out c.mat --trials 3 --mat-version 7.3")
    run = cli(f"estimate c.mat --json --bins 2,0 --out found --workers 1 --method {method}")
    assert run.code == 0 and angles(run) == EXPECTED and angles(run, 1) == EXPECTED
    assert [result.index for result in tm.load_estimate("found/targets.json")] == [(2,), (0,)]
    assert_pictures("found", "targets_2.png", "targets_0.png", "range_angle.png")


def test_quantize_then_estimate_as_a_table(cli):
    Path("scene.yaml").write_text(CONFIG.replace("[0, 1]", "[0, 1, 2, 3]"))
    cli("simulate scene.yaml --out full.npz")
    assert cli("quantize full.npz --high-precision 2 --out mixed.npz").code == 0
    full, mixed = tm.load_capture("full.npz"), tm.load_capture("mixed.npz")
    assert (mixed.samples[2] == full.samples[2]).all() and (
        mixed.samples[0].real == (full.samples[0] - mixed.thresholds).real.sign()
    ).all()
    run = cli("estimate mixed.npz")
    assert [
        float(line.split()[0]) for line in run.out.splitlines()[2:]
    ] == EXPECTED and "second precise receiver" in run.err
    cli("quantize full.npz --high-precision --thresholds zero --out signs.npz")
    assert "amplitudes are relative" in cli("estimate signs.npz").err
    assert "amplitudes are relative" in cli("image signs.npz --out image --outer 2").err


@pytest.mark.parametrize("method", ["mlikes", "matched-filter"])
def test_image_writes_arrays_and_pictures(cli, method):
    cli("simulate scene.yaml --out c.npz --trials 3")
    assert cli(f"image c.npz --bins 1: --out image --method {method} --grid 64x64 --workers 1").code == 0
    stored = np.load("image/image.npz")
    row, column = np.unravel_index(abs(stored["amplitude"][0]).argmax(), (64, 64))
    assert (stored["angle_deg"][row], stored["doppler_rad"][column]) == (
        pytest.approx(20, abs=2),
        pytest.approx(1.1, abs=0.1),
    )
    assert stored["bins"].tolist() == [1, 2]
    assert_pictures("image", "image_1.png", "image_2.png", "range_angle.png", "range_doppler.png")


def test_crb_prints_the_librarys_bound_and_names_a_singular_problem(cli):
    capture = tm.load_scenario("scene.yaml").trial(0)
    bound = tm.crb(capture.radar, capture.truth, tm.MixedQuantizer(capture.high_precision, capture.thresholds), 0.05)
    targets = json.loads(cli("crb scene.yaml --json").out)["targets"]
    assert [target["angle_std_deg"] for target in targets] == bound.angle_std.rad2deg().tolist()
    Path("scene.yaml").write_text(CONFIG.replace("-35", "20").replace("-2,", "1.1,"))
    run = cli("crb scene.yaml")
    assert "undetermined" in run.out and "singular" in run.err


def test_study_writes_its_summary(cli):
    run = cli("study scene.yaml --trials 4 --out study --json --workers 1")
    assert (
        json.loads(run.out) == json.loads(Path("study/summary.json").read_text()) and json.loads(run.out)["found"] == 1
    )


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("estimate absent.npz", "absent.npz: no such file"),
        ("crb absent.yaml", "absent.yaml: no such file"),
        ("estimate scene.yaml", "not a .npz"),
        ("crb c.npz", "not a YAML"),
        ("estimate c.npz --bins 7", "0 to 1"),
        ("estimate c.npz --bins x", "is not like"),
        ("estimate c.npz --device cuda:99", "not available"),
        ("estimate c.npz --workers 0", "workers must be"),
        ("estimate c.npz --out scene.yaml", "not a writable folder"),
        ("image c.npz --out out --grid 999999x999999", "would need"),
        ("quantize c.npz --high-precision 0 --out c.npz", "is an input"),
        ("quantize c.npz --high-precision 4 --out d.npz", "from 0 to 3"),
        ("image c.npz --out out --method matched-filter --outer 3", "no effect"),
        ("quantize c.npz --high-precision 0 --seed 99999999999999999999 --out d.npz", "a seed must"),
        ("estimate c.npz --method mlikes-relax --false-alarm-rate 0.1", "no effect"),
        ("study scene.yaml --method mlikes-relax --false-alarm-rate 0.1", "no effect"),
        ("simulate scene.yaml --out c.txt", "must end in"),
        ("simulate scene.yaml --out d.npz --trials 100000000", "would need"),
    ],
)
def test_a_users_mistake_exits_with_two_and_names_the_cause(cli, line, message):
    cli("simulate scene.yaml --out c.npz --trials 2")
    before = Path("c.npz").read_bytes()
    run = cli(line)
    assert (run.code, run.out) == (2, "") and message in run.err and Path("c.npz").read_bytes() == before


def test_ctrl_c_ends_quietly(cli, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    monkeypatch.setattr(estimate, "read_capture", interrupt)
    assert cli("estimate c.npz").code == 130


def test_the_picture_shows_error_bars_and_aliases_where_they_are():
    _, (axes,) = new_figure()
    angle_doppler.mark(axes, [tm.Target(np.radians(10), 1.0, 1, np.radians(2), 0.1, ((np.radians(40), 1.0),))])
    across, along, aliases = axes.collections
    assert across.get_segments()[0][:, 0] == pytest.approx([4, 16]) and along.get_segments()[0][:, 1] == pytest.approx(
        [0.7, 1.3]
    )
    assert aliases.get_offsets()[0].tolist() == pytest.approx([40, 1])


def test_lack_of_memory_is_a_message_and_a_resumed_study_tries_again(cli, monkeypatch):
    def allocate(*_, **__):
        torch.empty(1 << 60, dtype=torch.uint8)

    assert cli("simulate scene.yaml --out a.npz").code == 0
    with monkeypatch.context() as starved:
        starved.setattr("torchmix.receiver.likelihood.Likelihood.__init__", allocate)
        image, study = cli("image a.npz --out out"), cli("study scene.yaml --trials 2 --workers 1 --out study")
    assert image.code == study.code == 1 and "out of memory" in image.err and "failed in 2 of 2" in study.err
    assert json.loads(cli("study scene.yaml --trials 2 --workers 1 --out study --json").out)["found"] == 1
