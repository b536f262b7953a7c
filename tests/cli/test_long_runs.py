"""No run spoils another, and a long recording takes the memory of a short one."""

import json
import weakref
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch

import torchmix as tm
from tests.interruption import interrupt_job
from tests.io.boards import PLAIN, reordered
from torchmix.io import revision
from torchmix.io.folders import claimed

BOARD = "a.bin --radar p.cfg --board awr1843"
FEW_BITS = "--high-precision 0 --bits 3 --per both"
QUICK = "--workers 1 --method fft-cfar"


@pytest.fixture
def recorded(cli, monkeypatch):
    """Twelve frames of one echo, with empty files for pictures. Packet 3 is lost."""
    Path("p.cfg").write_text(PLAIN.cfg())
    noise = np.random.default_rng(0).normal(size=(12, 4, 8, 32, 2)) @ [30, 30j]
    data = bytearray(
        PLAIN.stream(noise + np.linspace(200, 400, 12)[:, None, None, None] * np.exp(0.9j * np.arange(32)))
    )
    data[3 * 1456 : 4 * 1456] = bytes(1456)
    Path("a.bin").write_bytes(data)
    for figure in ("clouds.cloud", "overview.overview", "maps.maps"):
        monkeypatch.setattr(f"torchmix.plots.{figure}_figure", lambda *_: None)
    monkeypatch.setattr("torchmix.plots.figures.save_figure", lambda path, _: path.touch())


@pytest.mark.parametrize("command", [f"estimate {BOARD}", f"image {BOARD}", "study scene.yaml"])
def test_a_second_run_into_a_folder_is_refused_before_any_work(command, cli):
    with claimed(Path("deep/out")):  # a.bin does not even exist
        run = cli(f"{command} --out deep/out")
    assert run.code == 2 and "another run is writing to deep/out" in run.err and not Path("deep").exists()


def test_a_killed_runs_lock_and_an_earlier_runs_pictures_are_cleared_away(cli, recorded):
    with claimed(Path("out")):
        (lock,) = Path("out").iterdir()
    Path("out").mkdir()
    for path in (lock, Path("out/mine.png")):
        path.touch()
    for bins, pictures in (("0:9", {"overview"}), ("4:6", {"cloud_4", "cloud_5"}), ("4", {"cloud"})):
        assert cli(f"estimate {BOARD} {QUICK} --bins {bins} --out out").code == 0
        assert {path.stem for path in Path("out").glob("*.png")} == pictures | {"mine"} and not lock.exists()


def test_results_of_another_estimator_are_not_taken_up(cli, recorded, monkeypatch):
    calls, command = interrupt_job(monkeypatch, 3), f"estimate {BOARD} {QUICK} --bins 4:7 --out out"
    study = "study scene.yaml --workers 1 --method fft-cfar --out study --trials"
    assert (cli(command).code, cli(f"{study} 1").code) == (143, 0)
    for module in ("io.progress", "studies.journal"):
        monkeypatch.setattr(f"torchmix.{module}.revision", lambda: "another")
    assert cli(command).code == 0 and len(calls) == 6
    assert cli(f"{study} 1").code == 0 and "must not be mixed" in cli(f"{study} 2").err


def test_the_revision_follows_the_source_that_computes(tmp_path, monkeypatch):
    monkeypatch.setattr(revision, "__file__", str(tmp_path / "io" / "revision.py"))
    seen = []
    for name, text in (("fitting", b"a\n"), ("fitting", b"a\r\n"), ("plots", b"c"), ("fitting", b"b\n")):
        (tmp_path / name).mkdir(exist_ok=True)
        (tmp_path / name / "x.py").write_bytes(text)
        seen.append(revision.revision.__wrapped__())
    assert seen[0] == seen[1] == seen[2] != seen[3]


@pytest.mark.parametrize(
    ("adcs", "out"),
    [
        ("--switched 1", "m.mat --mat-version 5"),
        *((FEW_BITS, x) for x in ("m.npz", "m.mat", "m.mat --mat-version 7.3")),
    ],
)
def test_quantizing_frame_by_frame_gives_what_all_at_once_does(adcs, out, cli, recorded, monkeypatch):
    monkeypatch.setattr("torchmix.io.spool._PIECE_ENTRIES", 5000)
    tm.save_capture("whole.npz", tm.load_capture("a.bin", radar="p.cfg", board="awr1843"))
    assert cli(f"quantize whole.npz {adcs} --out expected.npz").code == 0
    Path("a.bin").write_bytes(reordered(Path("a.bin").read_bytes(), 2))
    assert cli(f"quantize {BOARD} --reordered {adcs} --out {out}").code == 0
    found, expected = tm.load_capture(out.split()[0]), tm.load_capture("expected.npz")
    for name in ("samples", "thresholds", "step", "valid", "high_precision"):
        torch.testing.assert_close(getattr(found, name), getattr(expected, name))
    assert int((~found.valid).sum()) == 364


def test_what_must_be_in_memory_at_once_is_counted_with_its_copies(cli, recorded, monkeypatch):
    tm.save_capture("whole.npz", tm.load_capture("a.bin", radar="p.cfg", board="awr1843"))
    flags = "--switched 1 --max-file-gb 0.0003 --out"  # the samples take 0.0002
    assert "at once would need" in cli(f"quantize whole.npz {flags} m.npz").err
    assert cli(f"quantize {BOARD} {flags} m.mat").code == 0
    assert scipy.io.loadmat("m.mat")["samples"].shape == (12, 4, 8, 32)
    monkeypatch.setattr("torchmix.io.matlab._MOST_V5_BYTES", 1000)
    assert "holds no array of" in cli(f"quantize {BOARD} {flags} m.mat").err


@pytest.mark.parametrize("command", ["quantize --switched 1 --out m.npz", "image --out m", "calibrate --out m.npz"])
def test_commands_hold_only_a_few_frames(command, cli, recorded, monkeypatch):
    alive, counts = weakref.WeakValueDictionary(), []

    def watched(radar, samples, **fields):
        alive[len(counts)] = samples  # a capture's tensor keeps them alive
        counts.append(len(alive))
        return tm.Capture(radar, samples, **fields)

    monkeypatch.setattr("torchmix.io.makers.frames.Capture", watched)
    monkeypatch.setattr("torchmix.methods.calibration._MOST_CELLS", 1)
    name, flags = command.split(maxsplit=1)
    assert cli(f"{name} {BOARD} --bins 2:12 --max-file-gb 0.0001 {flags}").code == 0
    assert len(counts) >= 10 and max(counts) <= 5


def test_image_says_when_it_draws_nothing_and_a_damaged_frame_costs_only_itself(cli, recorded):
    Path("a.bin").write_bytes(Path("a.bin").read_bytes() + bytes(3 * 4096))
    assert "and pictures" in cli(f"image {BOARD} --bins 5 --out out").err and Path("out/maps.png").exists()
    with np.load("out/maps.npz") as maps:
        alone = maps["range_angle_db"]
    run = cli(f"image {BOARD} --bins 2:11,14 --out out")
    assert "and pictures" not in run.err and "choose up to 8 frames" in run.err and "frame 14 cannot" in run.err
    with np.load("out/maps.npz") as maps:
        assert np.array_equal(maps["range_angle_db"][3:4], alone) and np.isnan(maps["range_angle_db"][-1]).all()
    assert [path.name for path in Path("out").iterdir()] == ["maps.npz"]


def test_a_simulation_that_is_too_large_advises_what_would_help(cli):
    assert "simulate fewer at once" in (said := cli("simulate scene.yaml --trials 9000000 --out a.npz").err)
    assert "study" not in said + tm.Status.FAILED.advice


def test_a_recordings_notes_are_among_the_results(cli, recorded):
    Path("p.cfg").write_text(PLAIN.cfg(myFilterCfg="3"))
    assert "myFilterCfg" in json.loads(cli(f"estimate {BOARD} {QUICK} --bins 4 --json").out)["warnings"][0]
