"""A setting that changes the samples is applied or refused, and one that does not is no obstacle."""

import io
import re
from dataclasses import replace

import h5py
import numpy as np
import pytest

import torchmix as tm
from tests.helpers import record
from tests.io.boards import PLAIN, PLAIN_BYTES, Setup, infineon_config, reordered
from torchmix.io.capture_files import Reading
from torchmix.io.fields import adc_fields, radar_fields
from torchmix.io.recordings import open_file

BOTH, TONES = Setup(masks=(5, 5)), PLAIN.tones()
SECOND_CHIRP = {"chirpStartIdx": 1, "chirpEndIdx": 1}
QUARTER_TURN = {"rlRfPhaseShiftCfg_t": SECOND_CHIRP | {"tx0PhaseShift": 0, "tx1PhaseShift": 7, "tx2PhaseShift": 16}}


def with_profile(setup, backoffs=0, phases=0):
    return setup.cfg(profileCfg=f"0 77 30 5 20 {backoffs} {phases} 50 1 32 4000 0 0 30")


def logged(*calls):
    return PLAIN.log() + "".join(f"03-Mar-2024 09:00:01: API:{call},\n" for call in calls)


@pytest.mark.parametrize(
    "changes", [{}, {"real": True}, {"lanes": 4}, {"lanes": 4, "receivers": 3}, {"lanes": 4, "real": True}], ids=str
)
def test_reordered_words_are_read_if_that_is_stated_and_either_slip_is_refused(changes, opened):
    setup = Setup(**changes)
    data, board = setup.stream(samples := setup.tones()), "iwr1443" if setup.lanes == 4 else "awr1843"
    other = reordered(data, setup.lanes)
    assert np.array_equal(opened(setup.cfg(), other, board, reordered=True).load().samples, samples)
    with pytest.raises(tm.InputError, match="give --reordered"):
        opened(setup.cfg(), other, board)
    with pytest.raises(tm.InputError, match="leave --reordered out"):
        opened(setup.cfg(), data, board, reordered=True)


def test_reordering_is_noticed_by_faint_ghosts_and_never_in_noise(opened):
    rng, setup = np.random.default_rng(0), Setup(loops=16)
    noise = rng.normal(size=(8, 1, 4, 32, 32, 2)) @ [20, 20j]
    near_a_quarter = 900 * np.exp(1j * (1.4 * np.arange(32) + 7 * rng.random((1, 4, 32, 1))))  # hardly changed by it
    with pytest.raises(tm.InputError, match="give --reordered"):
        opened(setup.cfg(), reordered(setup.stream(noise[0] + near_a_quarter), 2))
    assert [opened(setup.cfg(), x.view(float).astype("<i2").tobytes()).notes for x in noise] == [()] * 8
    faint = rng.normal(size=(4, 4, 32, 32, 2)) @ [20, 20j] + 6.5 * np.exp(0.3j * np.arange(32))
    assert "give --reordered" in opened(setup.cfg(), reordered(setup.stream(faint), 2)).notes[0]


@pytest.mark.parametrize(("threshold", "chirps"), [(2, 2), (4, 4), (0, 8)])
def test_buffered_chirps_come_for_each_receiver_in_turn(threshold, chirps, opened):
    each = [TONES[f, rx, k : k + chirps] for f in range(3) for k in range(0, 8, chirps) for rx in range(4)]
    data = Setup(receivers=1).stream(np.array(each)[:, None])
    assert np.array_equal(opened(PLAIN.cfg(adcbufCfg=f"-1 0 1 1 {threshold}"), data).load().samples, TONES)


@pytest.mark.parametrize(
    ("settings", "loop"),
    [
        (with_profile(PLAIN, phases=128 << 16), [[1, 0], [0, -1]]),
        (with_profile(PLAIN, phases=64 + 3), [[-1j, 0], [0, 1]]),
        (with_profile(PLAIN, backoffs=0x1A0006), [[1, 0], [0, 0.1]]),
        (PLAIN.log().replace(",2000,0,0,", f",2000,0,{128 << 16},"), [[1, 0], [0, -1]]),
        (PLAIN.json().replace('"numAdcS', '"txPhaseShifter": "0x800000", "numAdcS'), [[1, 0], [0, -1]]),
        (BOTH.cfg(bpmCfgAdvanced="1 1 48"), [[1, 1], [1, -1]]),
        (PLAIN.cfg(bpmCfgAdvanced="0 1 18"), [[-1, 0], [0, 1]]),  # the third's bit is for its idle time
        (BOTH.cfg(**{"bpmCfg -1": "1 0 1", "bpmCfg 1": "0 2 3"}), [[1, 1], [1, -1]]),
        (BOTH.json(rlBpmChirps=[{"rlBpmChirpCfg_t": SECOND_CHIRP | {"constBpmVal": "0x3"}}]), [[1, -1], [1, 1]]),
        (BOTH.json(rlRfPhaseShiftCfgs=[QUARTER_TURN]), [[1, 1], [1, -1j]]),
        (PLAIN.json(rlRfPhaseShiftCfgs=[QUARTER_TURN], rlRfMiscConf_t={"miscCtl": "0"}), [[1, 0], [0, 1]]),
    ],
    ids=lambda x: "",
)
def test_transmit_phases_and_backoffs_are_in_the_code(settings, loop, opened):
    assert np.allclose(opened(settings).radar.code, np.tile(loop, 4))


@pytest.mark.parametrize(
    ("cause", "arguments"),
    [
        ("must divide the frame's 8 chirps", {"settings": PLAIN.cfg(adcbufCfg="-1 0 1 1 3")}),
        ("SDK 2 buffers 6 chirps and others up to 12", {"settings": Setup(loops=6).cfg(adcbufCfg="-1 0 1 1 0")}),
        ("asks for DDM", {"settings": BOTH.cfg(ddmPhaseShiftAntOrder="0 2 3 1")}),
        ("phases of DDM", {"settings": BOTH.cfg(frameCfg="0 1 4 0 32 40 1 0")}),
        ("both set chirp 1", {"settings": BOTH.cfg(bpmCfg="-1 0 0 1", bpmCfgAdvanced="1 1 48")}),
        ("advChirpCfg changes the chirps", {"settings": PLAIN.cfg(advChirpCfg="0 0 0")}),
        ("samples alone", {"settings": PLAIN.cfg(lvdsStreamCfg="-1 0 4 0")}),
        ("samples alone", {"settings": PLAIN.cfg(lvdsStreamCfg="-1 0 1 1")}),
        ("samples alone", {"settings": PLAIN.cfg(setProfileCfg="disable CP_ADC disable")}),
        (
            "different profiles",  # by their gain
            {
                "settings": PLAIN.cfg(
                    **{"profileCfg 1": "77 30 5 20 0 0 50 1 32 4000 0 0 36", "chirpCfg 1": "1 1 0 0 0 0 4"}
                )
            },
        ),
        ("xWRL6432", {"settings": "channelCfg 7 3 0\nchirpComnCfg 8 0 0 256 4 28 0\n"}),
        ("advanced frame", {"settings": logged("AdvancedFrameConfig,2,0,0,0,2,4,800,0,1,1,800,0")}),
        ("advanced frame", {"settings": logged("AdvancedFrameConfig,1,0,0,0,2,4,800,0,3,1,800,0")}),
        ("advanced frame", {"settings": logged("AdvancedFrameConfig,1,0,0,0,1,8,800,0,1,1,800,0")}),
        ("BPM settings in a log", {"settings": logged("BpmConfig,1,1,0,0,0,0,1,1,0")}),
        ("quality data", {"settings": logged("DataPathConfig,1,54,0,2,0")}),
        ("format 0", {"settings": logged("LvdsLaneConfig,1,1,0")}),
        ("rlDynChirpCfgs changes the chirps", {"settings": PLAIN.json(rlDynChirpCfgs=[{"chirpRowSelect": 0}])}),
        ("numDummyChirpsAtEnd", {"settings": PLAIN.json().replace('"numL', '"numDummyChirpsAtEnd": 2, "numL')}),
        ("whether I or Q comes first", {"settings": PLAIN.cfg(adcbufCfg=""), "data": PLAIN.stream(TONES.real + 0j)}),
        ("no DCA1000's .bin", {"data": b"PK\x03\x04" + PLAIN_BYTES}),
        ("xWRL6432 family", {"board": "IWRL6432BOOST"}),
        ("for a TI board's recording", {"board": "bgt60tr13c", "reordered": True}),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_what_would_be_misread_is_refused_by_its_cause(cause, arguments, opened):
    with pytest.raises(tm.InputError, match=re.escape(cause)):
        opened(**arguments)


def test_a_npy_file_is_not_taken_for_words(opened):
    np.save(file := io.BytesIO(), np.frombuffer(PLAIN_BYTES, "<i2"))
    with pytest.raises(tm.InputError, match=r"NumPy \.npy"):
        opened(data=file.getvalue())


@pytest.mark.parametrize(
    ("settings", "note"),
    [
        (PLAIN.cfg(lvdsStreamCfg="-1 0 0 0"), "streaming off"),
        (PLAIN.cfg(guiMonitor="-1 1", cfarFovCfg="-1 0 0 9", myFilterCfg="3"), "alone: myFilterCfg"),
        (PLAIN.cfg(frameCfg="0 1 4 0 32 40 1 0", sensorStart=" "), None),  # an AWR2944's
        (PLAIN.cfg(**{"adcbufCfg 1": "0 0 1 4"}), None),  # of another subframe
        (logged("ProfileConfig,0,1435384036,3000,500,2000,0,0,500,0,32,4000,0,0,30,-1"), "failed in line 10"),
        (logged("AdvancedFrameConfig,2,0,0", "FrameConfig,0,1,0,4,8000000,0,0", "SensorStart,0"), None),
        (logged("AdvancedFrameConfig,1,0,0,0,2,4,8000000,0,1,1,8000000,0", "Polish,1,0"), "alone: Polish"),
        (logged("SensorStart,0", "LaneConfig,3,0"), "again after a capture"),
        (PLAIN.json(rlRfProgFiltConfs=[{"profileId": 0}], rlDynChirpCfgs=[]), "alone: rlRfProgFiltConfs"),
    ],
    ids=lambda x: x if x is None or len(x) < 40 else "",
)
def test_what_leaves_the_samples_alone_gets_a_note_at_most(settings, note, opened):
    recording = opened(settings)
    assert [note in text for text in recording.notes] == [True] * bool(note)
    assert np.array_equal(recording[1].samples, TONES[1]) and "up to 12 m" in recording.description
    assert recording.frame_period_s in (None, pytest.approx(0.04))


@pytest.mark.parametrize("swap", [0, 1])
@pytest.mark.parametrize("slope", [50, -50])
def test_without_adcbufcfg_the_near_echoes_show_whether_i_comes_first(swap, slope, opened):
    samples = TONES if slope > 0 else TONES.conj()
    settings = PLAIN.cfg(adcbufCfg="", profileCfg=f"0 79 30 5 20 0 0 {slope} 1 32 4000 0 0 30")
    recording = opened(settings, Setup(swap=swap).stream(samples))
    assert np.array_equal(recording[0].samples, samples[0]) and f"{'IQ'[swap]} was taken" in recording.notes[0]


def test_pairs_of_an_odd_number_of_samples_run_on_into_the_next_receiver(opened):
    samples = (setup := Setup(samples=31)).tones()
    data = replace(setup, receivers=1, samples=124).stream(samples.swapaxes(1, 2).reshape(3, 1, 8, 124))
    recording = opened(setup.cfg(), data)
    assert np.array_equal(recording.load().samples, samples) and "odd number" in recording.notes[0]


def test_transmitters_that_send_together_give_the_resolution_of_the_receivers(opened):
    together, lone = opened(with_profile(Setup(masks=(7, 7)), phases=16 << 16)), opened(Setup(masks=(1, 1)).cfg())
    assert together.description == lone.description and "29 degrees a cell in azimuth\n" in lone.description
    assert "3 transmitters send together" in together.notes[0] and not together.radar.is_planar
    assert "3 transmitters that send as 2" in (partly := opened(Setup(masks=(5, 2)).cfg()).description)
    assert "29 degrees a cell in azimuth" in partly


def test_points_in_the_image_band_are_suspects(opened, tmp_path):
    tones = np.exp(1j * np.outer([0.9, -1.2], np.arange(32))).T @ [900, 400]
    samples = tones + np.random.default_rng(0).normal(size=(1, 4, 8, 32, 2)) @ [60, 60j]
    frame = opened(PLAIN.cfg(adcCfg="2 2"), PLAIN.stream(samples))[0]
    tm.save_capture(tmp_path / "a.npz", frame)
    found, radar = tm.estimate(tm.load_capture(tmp_path / "a.npz")), frame.radar
    assert (radar.max_range_m, radar.range_bins) == (pytest.approx(6, abs=0.01), 16)
    assert [x.range_m for x in (*found.targets, *found.suspects)] == pytest.approx([1.72, 9.71], abs=0.02)
    assert "image band" in found.suspects[0].reason and np.load(tmp_path / "a.npz")["format_version"] == 4
    assert len(tm.range_bins(frame)) == 16


def test_other_chips_on_the_same_antennas_are_known_and_other_antennas_never_suggested(opened):
    assert opened(board="IWR1843BOOST").description == opened().description.replace("awr", "iwr")
    four = Setup(lanes=4)
    for name in ("awr1243", "awr1443", "awr2243"):
        assert np.array_equal(opened(four.cfg(), four.stream(TONES), name)[0].samples, TONES[0])
    for name in ("awr1843aop", "iwr6843", "awr2944", "iwr1843aop"):
        with pytest.raises(tm.InputError, match=f"unknown board '{name}'; Known"):
            opened(board=name)


def test_infineons_older_keys_mean_the_same(opened):
    np.save(file := io.BytesIO(), np.arange(3 * 8 * 32, dtype=np.uint16).reshape(1, 3, 8, 32))
    older = infineon_config(mimo_mode=0).replace("start_f", "lower_f").replace("end_f", "upper_f")
    radar = opened(older, file.getvalue(), "bgt60tr13c").radar
    assert radar.chirp_slope_hz_per_s == pytest.approx(2e9 / 35.1125e-6)
    with pytest.raises(tm.InputError, match="mimo_mode off"):
        opened(infineon_config(mimo_mode=1), file.getvalue(), "bgt60tr13c")


@pytest.mark.parametrize("least_lazy", [10, 1000])
def test_hdf5_links_are_followed_inside_the_file_and_only_needed_data_must_be_readable(
    least_lazy, tmp_path, monkeypatch
):
    monkeypatch.setattr("torchmix.io.hdf5.LEAST_LAZY_ENTRIES", least_lazy)
    capture, path = record(), tmp_path / "a.h5"
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file["x"] = capture.samples.numpy()
    with h5py.File(path, "w") as file:
        file.update(radar_fields(capture.radar) | adc_fields(capture) | {"raw/adc": capture.samples.numpy()})
        links = {"run": "/raw", "samples": "run/adc", "circle": "/circle", "through": "/outside/x"}
        file.update({name: h5py.SoftLink(target) for name, target in links.items()})
        file["second"], file["outside"] = file["raw/adc"], h5py.ExternalLink(tmp_path / "other.h5", "/")
        file.create_dataset("unwritten", (9, 9), float)
        packed = file.create_dataset("packed", (4,), float, chunks=(4,), compression=32099, allow_unknown_filter=True)
        packed.id.write_direct_chunk((0,), b"1234")
    for name in ("samples", "second"):
        assert np.array_equal(open_file(path, Reading(variable=name)).source.samples, capture.samples)
    causes = {"unwritten": "no data", "packed": "filter 32099", "circle": "link to nothing", "through": "other files"}
    for name, cause in causes.items():
        with pytest.raises(tm.InputError, match=cause):
            tm.load_capture(path, variable=name)
