"""The manual's examples. A page's `python` and `sh` blocks and its tables' commands run in order.

A `text` block is what the one before it prints, and a `console` block what any command so far has said. `bash` blocks
install and start other programs.
"""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest

import torchmix as tm
from tests.helpers import ROOT, record
from tests.io.boards import Setup, infineon_config
from torchmix.cli.main import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
EXAMPLE = re.compile(r"```(\w+)\n(.*?)```|\| `(torchmix \w+ [^`]*--out [^`]*)` \|", re.DOTALL)
LESS_WORK = {"adc_data.bin": "--bins 10", "--trials 10": "--trials 1", "torchmix design": "--trainer.max_steps 2"}
LESS_PYTHON = {"trials=50": "trials=1", "trials = 100": "trials = 1", "max_epochs=20": "max_epochs=1"}


def write_a_users_files():
    for folder in ("configs", "checkpoints"):
        Path(folder).symlink_to(ROOT / folder)
    tm.save_capture("capture.mat", record())
    tdm = tm.Radar([0, 2], np.arange(4) / 2, tm.slow_time_code("tdm", 2, 64))
    np.save("cube.npy", record(tdm, range(4), noise_std=[0.1] * 2).samples.permute(1, 2, 0))
    setup, rng = Setup(masks=(1, 2, 4), loops=8, samples=56), np.random.default_rng(0)
    Path("profile.cfg").write_text(setup.cfg())
    Path("adc_data.bin").write_bytes(setup.stream(setup.tones(1)))
    radar = tm.open_recording("adc_data.bin", radar="profile.cfg", board="awr1843").radar
    frame = tm.simulate(radar, tm.Scene(0.3, 0.2, 500, 5.0, elevation=0.0), tm.MixedQuantizer([True] * 4), 50)
    Path("adc_data.bin").write_bytes(setup.stream(frame.samples[None]) * 100)
    Path("RadarIfxAvian_00").mkdir()
    Path("RadarIfxAvian_00/config.json").write_text(infineon_config())
    codes = rng.normal(2048 + 300 * np.cos(np.arange(32)), 30, (1, 3, 8, 32))
    np.save("RadarIfxAvian_00/radar.npy", codes.astype(np.uint16))


def run_command(line):
    words = shlex.split(" ".join([line, *(flags for word, flags in LESS_WORK.items() if word in line)]))[1:]
    if "--cluster" not in words:
        return main(words)
    from distributed import LocalCluster

    loopback = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, processes=False, **loopback) as cluster:
        return main([*words, "--cluster", cluster.scheduler_address])


@pytest.mark.filterwarnings("ignore:.*(many workers|LeafSpec|validation_step|tensorboardX|logging interval)")
@pytest.mark.parametrize("page", [x for x in PAGES if EXAMPLE.search(x.read_text())], ids=lambda page: page.name)
def test_examples_run_and_print_what_the_page_says(page, tmp_path, monkeypatch, capsys, brief_comparison):
    monkeypatch.chdir(tmp_path)
    if not (is_tutorial := page.parent.name == "tutorials"):  # which starts in an empty folder
        write_a_users_files()
    namespace, printed, said, checked = {}, "", "", 0
    for language, code, command in EXAMPLE.findall(page.read_text()):
        if language == "python":
            for long, short in LESS_PYTHON.items():
                code = code.replace(long, short)
            exec(code, namespace)
        elif language == "sh" or command:
            lines = (command or code).splitlines()
            assert [run_command(line) for line in lines] == [0] * len(lines)
            checked += 1
        elif language == "yaml" and code.startswith("radar"):
            Path("radar.yaml").write_text(code)
            assert tm.load_capture("cube.npy", radar="radar.yaml", axes="rx,pulse,range").samples.shape == (2, 4, 64)
        elif language == "yaml":
            Path("board.yaml").write_text(code)
            assert tm.open_recording("adc_data.bin", radar="profile.cfg", board="board.yaml").radar.is_planar
        elif language != "bash":
            assert printed.endswith(code) if language == "text" else code in said
            checked += 1
        printed, notes = capsys.readouterr()
        said += notes
    assert checked and (not is_tutorial or any(tmp_path.glob("*.png")))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!http)([^)]+)\)", page.read_text()):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings], link


def test_the_readme_lists_every_page():
    text = PAGES[0].read_text().partition("## Manual")[2]
    assert [page.name for page in PAGES[1:] if f"({page.relative_to(ROOT).as_posix()})" not in text] == []


def test_the_api_page_lists_every_export():
    text = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in tm.__all__ if f"`{name}" not in text] == []
