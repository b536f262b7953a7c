import math

import pytest
import torch

import torchmix as tm
from tests.helpers import CONFIG


def load(tmp_path, content):
    (tmp_path / "a.yaml").write_bytes(content.encode() if isinstance(content, str) else content)
    return tm.load_scenario(tmp_path / "a.yaml")


def test_values_and_units(tmp_path):
    capture = load(tmp_path, CONFIG.replace("noise_std: 0.05", "snr_db: 14")).trial(0)
    assert capture.radar.rx_positions.tolist() == [0, 0.5, 1, 1.5] and capture.high_precision.tolist() == [
        True,
        True,
        False,
        False,
    ]
    assert capture.truth.angle.tolist() == pytest.approx([math.radians(20), math.radians(-35)])
    assert capture.truth.amplitude.tolist() == pytest.approx([1, 0.50119j], abs=1e-5)
    assert capture.noise_std.item() == pytest.approx(0.1)


@pytest.mark.parametrize(
    "content",
    [
        *(CONFIG.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")),
        ("# 20\u00b0\n" + CONFIG).encode("cp1252"),
        CONFIG.replace("\n", "\r\n"),
        CONFIG.replace("0.05", "5e-2"),
        CONFIG.replace("pulses: 16", "Pulses: '016'"),
        CONFIG.replace("-35", "\u221235"),
        CONFIG.replace("amplitude: 1", "amplitude: 1 + 0i"),
        CONFIG.replace("precise_receivers: [0, 1]", "high_precision: [yes, 1, False, 0]"),
    ],
    ids=range(11),
)
def test_configs_as_people_type_them(tmp_path, content):
    assert torch.equal(load(tmp_path, content).trial(0).samples, load(tmp_path, CONFIG).trial(0).samples)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("noise_std", "noise_sdt", "'scene.noise_sdt'; did you mean 'noise_std'"),
        ("binary", "binry", "did you mean 'binary'"),
        ("0.05", "0,05", "scene.noise_std.*decimal point"),
        ("0.05", ".nan", "not a finite number"),
        ("pulses: 16", "pulses: 16\n  pulses: 8", "line 6.*twice"),
        ("  pulses", "\tpulses", "line 5.*tabs"),
        ("pulses: 16", "pulses: 1e12", "radar.pulses.*between"),
        ("  pulses: 16\n", "", "radar.pulses is missing"),
        ("precise_receivers: [0, 1]", "high_precision: [0, 1]", "use adc.precise_receivers"),
        ("[0, 1]", "[1, 4]", "from 0 to 3"),
        ("angle_deg: 20", "angle_deg: 200", r"targets\[0\].angle_deg"),
        ("noise_std: 0.05", "noise_std: 0.05\n  snr_db: 3", "exactly one"),
        (CONFIG, "", "must hold keys"),
    ],
)
def test_mistakes_are_named(tmp_path, old, new, message):
    with pytest.raises(tm.InputError, match=message):
        load(tmp_path, CONFIG.replace(old, new))


def test_several_merges_with_the_first_and_the_own_keys_winning(tmp_path):
    targets = """  targets:
    - &a {angle_deg: 20, doppler_rad: 1, amplitude: 1}
    - &b {angle_deg: -35, doppler_rad: 2, amplitude: 3, phase_deg: 90}
    - {<<: [*a, *b], doppler_rad: -1}
  noise_std: 1
"""
    (tmp_path / "a.yaml").write_text(CONFIG[: CONFIG.index("  targets")] + targets)
    merged = tm.load_scenario(tmp_path / "a.yaml").prior.targets[2]
    assert (merged.angle, merged.doppler, merged.amplitude) == pytest.approx((0.349066, -1, 1j))
