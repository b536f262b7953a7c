"""The makers' own recordings and settings."""

import json
import random
import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import torchmix as tm
from tests.io.boards import PLAIN, PLAIN_BYTES, STEP, Setup, infineon_config, with_headers
from torchmix.io.makers.boards import BOARDS

LIGHT = 299_792_458.0


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"swap": 0, "bits": 12, "receivers": 5},
        {"real": True, "bits": 14, "receivers": 2},
        {"lanes": 4, "masks": (2, 1, 4)},
        {"lanes": 4, "swap": 0, "receivers": 13},
        {"lanes": 4, "real": True},
    ],
    ids=str,
)
@pytest.mark.parametrize("kind", ["cfg", "log", "json"])
def test_every_layout_and_kind_of_settings_gives_the_samples_and_the_timing(kind, changes, opened):
    setup = Setup(**changes)
    data = setup.stream(samples := setup.tones(2))
    recording = opened(getattr(setup, kind)(), data + data[:100], "iwr1443" if setup.lanes == 4 else "awr1843")
    radar, slope = recording.radar, 1035 * STEP
    assert np.array_equal(recording.load().samples, samples) and "cut short" in recording.notes[0]
    assert (radar.chirp_slope_hz_per_s, radar.pulse_interval_s, radar.carrier_hz) == pytest.approx(
        (slope, 50e-6, 77e9 + slope * 9e-6), rel=1e-8
    )
    assert radar.code.argmax(0)[: len(setup.masks)].tolist() == np.argsort(np.argsort(setup.masks)).tolist()


@pytest.mark.parametrize("board", ["awr1843", "iwr6843ods", "iwr6843aop"])
def test_a_point_to_the_radars_right_and_above_it_comes_out_there(board, opened):
    facing = {  # right and up in spacings, the spacing, and the receivers' signs
        "awr1843": ([(0, 0), (2, 1), (4, 0)], [(0, 0), (1, 0), (2, 0), (3, 0)], None, [1, 1, 1, 1]),
        "iwr6843ods": ([(0, 2), (2, 2), (2, 0)], [(0, 1), (0, 0), (1, 0), (1, 1)], 2.426e-3, [1, -1, -1, 1]),
        "iwr6843aop": ([(0, 2), (2, 0), (0, 0)], [(1, 0), (1, 1), (0, 0), (0, 1)], 2.5e-3, [-1, 1, -1, 1]),
    }
    (tx, rx, spacing, signs), start = facing[board], 77 if board == "awr1843" else 60
    setup, point, time = Setup(masks=(4, 1, 2), loops=8), np.array([1.5, 4.0, 0.8]), 5e-6 + np.arange(32) / 4e6
    slope = 1035 * STEP if start == 77 else 1380 * STEP * 0.75
    spacing = spacing or LIGHT / (start * 1e9 + slope * 9e-6) / 2
    out, back = (
        np.linalg.norm(point - np.insert((x - np.mean(x, 0)) * [-spacing, spacing], 1, 0, 1), axis=1) for x in (tx, rx)
    )
    delay = ((out[[2, 0, 1] * 8] + back[:, None]) / LIGHT)[..., None]
    samples = 300 * np.exp(2j * np.pi * delay * (start * 1e9 + slope * time)) * np.array(signs)[:, None, None]
    samples += np.random.default_rng(0).normal(size=(*samples.shape, 2)) @ [30, 30j]
    settings = setup.cfg(profileCfg=f"0 {start} 30 5 20 0 0 50 1 32 4000 0 0 30")
    (target,) = tm.estimate(opened(settings, setup.stream(samples[None]), board))[0].targets
    assert (target.x_m, target.y_m, target.z_m, target.velocity_mps) == pytest.approx((*point, 0), abs=0.03)


def test_bpm_negates_the_later_transmitter_and_a_compensation_replaces_the_boards_signs(opened):
    setup = Setup(masks=(5, 5))
    factors = " ".join(f"{x.real} {x.imag}" for x in np.outer([1, 9, 2j], [1, -1, -1j, 0.5]).ravel())
    settings = setup.cfg(bpmCfg="-1 1 0 1", compRangeBiasAndRxChanPhase=f"0.1 {factors}")
    frame = opened(settings.replace("0 77", "0 60"), board="iwr6843ods")[0]
    assert np.allclose(frame.radar.code[:, :2], [[1, 1], [-0.5j, 0.5j]])
    assert np.allclose(frame.rx_scales * torch.exp(1j * frame.radar.rx_phases), [1, -1, 1j, 2])
    shift = (
        (frame.samples / torch.from_numpy(PLAIN.tones()[0]))[0, 0, 1].angle() / (2 * np.pi) * frame.radar.max_range_m
    )
    assert float(shift) == pytest.approx(-0.1)


@pytest.mark.parametrize("headers", [True, False])
def test_split_files_are_joined_and_lost_packets_are_missing_samples(headers, opened, tmp_path):
    lost = np.isin(np.arange(len(PLAIN_BYTES)) // 1456, (3, 7))
    data = (
        with_headers(PLAIN_BYTES, (3, 7), (1, 4))
        if headers
        else (np.frombuffer(PLAIN_BYTES, np.uint8) * ~lost).tobytes()
    )
    for number, start in enumerate(range(0, len(data), 1001)):
        (tmp_path / f"a_Raw_{number}.bin").write_bytes(data[start : start + 1001])
    first, second, third = opened(data=data[:1001], name="a_Raw_0.bin")
    assert first.valid is None and int((~second.valid).sum()) == int((~third.valid).sum()) == 364
    # Packet 3 starts 272 bytes into the second frame: in its first chirp, at sample 4 of receiver 2.
    assert second.valid[:, 0].sum(1).tolist() == [32, 32, 4, 0]
    assert np.array_equal(second.samples[second.valid], PLAIN.tones()[1][second.valid])
    (tmp_path / "a_Raw_5.bin").unlink()
    with pytest.raises(tm.InputError, match=r"a_Raw_5\.bin is missing"):
        opened(data=data[:1001], name="a_Raw_0.bin")


SPELLINGS = {
    "CRLF and a BOM": lambda text: ("\ufeff" + text.replace("\n", "\r\n")).encode(),
    "UTF-16": lambda text: text.encode("utf-16"),
    "tabs": lambda text: text.replace(" ", "\t ").encode(),
}
PASTED = {
    "comments": lambda text: ("% 77 \u00b5s\n%frameCfg 9\n" + text.replace("\n", " % note\n")).encode("cp1252"),
    "prompts": lambda text: "".join(f"mmwDemo:/>{line}\nDone\n" for line in text.splitlines()).encode(),
}


@pytest.mark.parametrize(
    ("kind", "spelling"), [*((k, s) for k in ("cfg", "log", "json") for s in SPELLINGS), *(("cfg", s) for s in PASTED)]
)
def test_settings_are_read_alike_however_they_were_saved(kind, spelling, opened):
    text = getattr(PLAIN, kind)()
    assert opened((SPELLINGS | PASTED)[spelling](text)).description == opened(text).description


@pytest.mark.parametrize(
    ("cause", "arguments"),
    [
        ("only plain frames", {"settings": PLAIN.cfg(dfeDataOutputMode="3")}),
        (
            "different profiles",
            {"settings": PLAIN.cfg(**{"profileCfg 1": "77 9 5 20 0 0 50 1 32 4000", "chirpCfg 1": "1 1 0 0 0 0 4"})},
        ),
        ("has offsets", {"settings": PLAIN.cfg(**{"chirpCfg 1": "1 0 0 3 0 0 4"})}),
        ("HSI", {"settings": PLAIN.cfg(lvdsStreamCfg="-1 1 1 0")}),
        ("HSI", {"data": b"\xdc\x0a\xda\x0c" + PLAIN_BYTES}),
        ("lacks the settings of frameCfg", {"settings": PLAIN.cfg(frameCfg="")}),
        ("line 4: each field of profileCfg", {"settings": PLAIN.cfg().replace(" 50 ", " 50,5 ")}),
        ("works at 60 GHz", {"board": "iwr6843isk"}),
        ("interleave field is 1", {"board": "iwr1443"}),
        ("awr1642's transmitters", {"board": "AWR1642BOOST"}),
        ("did you mean awr1843", {"board": "awr1834"}),
        ("ramp ends at 20", {"settings": replace(PLAIN, samples=64).cfg()}),
        ("make 2 frames of 4096 bytes", {"settings": replace(PLAIN, frames=2).cfg()}),
        ("make a frame of", {"data": PLAIN_BYTES[:999]}),
        ("say 12 bits", {"settings": replace(PLAIN, bits=12).cfg(), "data": PLAIN.stream(9 * PLAIN.tones())}),
        ("as complex samples", {"settings": replace(PLAIN, real=True).cfg()}),
        ("as real samples", {"data": Setup(real=True).stream(Setup(real=True).tones())}),
        ("as four lanes", {"data": Setup(lanes=4).stream(PLAIN.tones())}),
        ("TSW1400", {"data": (np.frombuffer(PLAIN_BYTES, "<u2") ^ 32768).tobytes()}),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_what_cannot_be_read_rightly_is_refused_by_its_cause(cause, arguments, opened):
    with pytest.raises(tm.InputError, match=re.escape(cause)):
        opened(**arguments)


def test_a_users_own_board_is_a_config(opened, tmp_path):
    (tmp_path / "mine.yaml").write_text(
        "board: {tx: [[0, 0], [9, 9], [4, 0]], rx: [[0, 0], [1, 0], [2, 0], [3, 0]], band_ghz: 77}"
    )
    mine, known = opened(board=tmp_path / "mine.yaml").radar, opened().radar
    assert torch.equal(mine.tx_positions, known.tx_positions) and mine.rx_positions.tolist() == [
        0.75,
        0.25,
        -0.25,
        -0.75,
    ]


def test_an_infineon_recording_has_the_slope_of_its_delayed_sampling(tmp_path):
    beat = 2 * 0.5 / LIGHT * 2e9 / (32e-6 + 3.1125e-6)
    codes = (
        2200
        + 300 * np.cos(2 * np.pi * beat * np.arange(32) / 1e6)
        + np.random.default_rng(0).normal(size=(2, 3, 8, 32)) * 30
    )
    np.save(tmp_path / "radar.npy", codes.round().astype(np.uint16))
    (tmp_path / "config.json").write_text(infineon_config())
    found = tm.estimate(tm.open_recording(tmp_path / "radar.npy", board="bgt60tr13c")[1:])
    assert [(t.range_m, t.angle, t.elevation) for t in found.targets] == [pytest.approx((0.5, 0, 0), abs=0.01)]
    assert "mirrored" in found.warnings[0] and list(BOARDS)[-1] == "bgt60tr13c"
    (tmp_path / "config.json").write_text(infineon_config(rx_antennas=[1, 3]))
    with pytest.raises(tm.InputError, match=r"settings make uint16 \(frame, 2, 8, 32\)"):
        tm.load_capture(tmp_path / "radar.npy", board="bgt60tr13c")


SPAN = {"chirpStartIdx": 0, "chirpEndIdx": 1}
FULL = {
    "cfg": PLAIN.cfg(
        bpmCfg="-1 0 0 0",
        bpmCfgAdvanced="1 1 48",
        lvdsStreamCfg="-1 0 1 0",
        compRangeBiasAndRxChanPhase="0.01" + " 1 0 0 1" * 6,
    ),
    "log": PLAIN.log()
    + "API:DataPathConfig,1,1,0,2,0,\nAPI:LvdsLaneConfig,0,1,0,\n"
    + "API:AdvancedFrameConfig,1,0,0,0,2,4,800,0,1,1,800,0,\n",
    "json": PLAIN.json(
        rlBpmChirps={"rlBpmChirpCfg_t": SPAN | {"constBpmVal": "0x3"}},
        rlRfPhaseShiftCfgs={"rlRfPhaseShiftCfg_t": SPAN | {f"tx{k}PhaseShift": 8 * k for k in range(3)}},
        rlRfMiscConf_t={"miscCtl": "1"},
    ),
}


def mutated(text, rng):
    words, odd = (
        re.split(r"(\w+(?:\.\d+)?)", text),
        ["", "0", "-1", "3", "1e9", "1e308", "nan", "0.5", "[]", "{}", "null", '"x"', "\n", "9" * 400, *"1248" * 3],
    )
    for _ in range(rng.randint(1, 3)):
        numbers = [k for k, word in enumerate(words) if word[:1].isdigit()]
        words[rng.choice(numbers) if rng.random() < 0.8 else rng.randrange(len(words))] = rng.choice(odd)
    return "".join(words)


@pytest.mark.parametrize("kind", ["cfg", "log", "json", "infineon", "packets"])
def test_seeded_damage_gives_a_frame_or_a_clear_refusal(kind, opened, tmp_path):
    rng, frames, packets = random.Random(0), 0, with_headers(PLAIN_BYTES, (3,), (5,))
    np.save(tmp_path / "radar.npy", np.arange(2 * 3 * 8 * 32, dtype=np.uint16).reshape(2, 3, 8, 32))
    for _ in range(150):
        with suppress(tm.InputError):
            if kind == "packets":
                data = bytearray(packets[: rng.randrange(len(packets) // 2, 2 * len(packets))])
                data[1470 * rng.randrange(4) + rng.randrange(30)] = rng.randrange(256)
                recording = opened(data=bytes(data))
            elif kind == "infineon":
                recording = opened(mutated(infineon_config(), rng), (tmp_path / "radar.npy").read_bytes(), "bgt60tr13c")
            else:
                recording = opened(mutated(FULL[kind], rng))
            assert recording[0].samples.isfinite().all() and recording.radar.code.isfinite().all()
            frames += 1
    assert 3 < frames < 147


def test_the_commands_take_a_planar_boards_recording(cli):
    setup = Setup(masks=(1, 2, 4), loops=8)
    Path("p.cfg").write_text(setup.cfg())
    Path("a.bin").write_bytes(setup.stream(np.full((1, 4, 24, 32), 300 - 100j)))
    radar = tm.open_recording("a.bin", radar="p.cfg", board="awr1843").radar
    scene = tm.Scene(0.3, 0.2, 500, 5.0, elevation=0.0)
    Path("a.bin").write_bytes(
        setup.stream(tm.simulate(radar, scene[None], tm.MixedQuantizer([True] * 4), [50] * 3).samples)
    )
    given = "a.bin --radar p.cfg --board awr1843 --bins 1:3"
    assert "3 frames, 40 ms apart" in cli(f"quantize {given} --switched 1 --out mixed.npz").err
    for source in (given, "mixed.npz"):
        results = json.loads(cli(f"estimate {source} --json --workers 1 --out found").out)["results"]
        assert [t["angle_deg"] for r in results for t in r["targets"]] == pytest.approx([17.19] * 2, abs=0.3)
    assert cli(f"calibrate {given} --workers 1 --out gains.npz").code == 0
    Path("long.bin").write_bytes(Path("a.bin").read_bytes() * 3)
    cli("estimate long.bin --radar p.cfg --board awr1843 --method fft-cfar --workers 1 --out long")
    assert Path("long/overview.png").exists()
    assert cli(f"image {given} --bins 1 --calibration gains.npz --out maps").code == 0
    with np.load("maps/maps.npz") as maps:
        assert maps["range_elevation_db"].shape[-1] == len(maps["elevation_deg"]) and maps["format_version"] == 4
        assert maps["angle_deg"][maps["range_angle_db"][0].max(0).argmax()] == pytest.approx(17.2, abs=2)
    assert "need --board" in cli("estimate a.bin --radar p.cfg").err
