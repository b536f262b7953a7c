"""The same properties for every sensor: model, adjoint, derivatives, bound, recovery and files."""

import math

import numpy as np
import pytest
import torch

import torchmix as tm
from tests.helpers import relative_error
from tests.sensors import SENSORS, echoes_from_paths, record_from_paths, scene_for

pytestmark = pytest.mark.parametrize("sensor", SENSORS.values(), ids=SENSORS)
MODELS = ("plane-wave", "exact")


def test_the_exact_model_matches_path_lengths_and_a_plane_wave_does_not(sensor):
    radar = tm.Radar(**vars(sensor.radar()) | {"real_sampling": False})
    scene = scene_for(radar)
    for k, expected in enumerate(echoes_from_paths(radar, scene)):
        errors = []
        for model in MODELS:
            echo = scene[k : k + 1].echo(radar, model)
            errors.append(relative_error(echo * (echo.conj() * expected).sum() / echo.norm() ** 2, expected))
        assert errors[1] < 2e-3 and errors[0] > 0.02


@pytest.mark.parametrize("model", MODELS)
def test_correlating_is_the_adjoint_of_the_echo(sensor, model):
    radar = sensor.radar()
    steering, coords, amplitude = scene_for(radar).seen_by(radar, model)
    factors = steering.factors(coords)
    echo = factors.echo(amplitude)
    samples = torch.randn(echo.shape, dtype=echo.dtype, generator=torch.Generator().manual_seed(1))
    seen = (factors.fast.conj() @ samples.mT).unflatten(-1, radar.sample_shape[:2])
    adjoint = factors._replace(slopes=()).inner(seen)[0]
    assert relative_error(torch.vdot(amplitude, adjoint), torch.vdot(echo.flatten(), samples.flatten())) < 1e-10


@pytest.mark.parametrize("model", MODELS)
def test_derivatives_match_finite_differences(sensor, model):
    radar = sensor.radar()
    steering, coords, amplitude = scene_for(radar).seen_by(radar, model)
    jacobian = steering.jacobian(steering.factors(coords, slopes=True), amplitude)
    for row, step in enumerate(1e-6 * torch.eye(coords.numel(), dtype=coords.dtype).view(-1, *coords.shape)):
        change = steering.echo(coords + step, amplitude) - steering.echo(coords - step, amplitude)
        assert relative_error(jacobian[row].flatten(), change.flatten() / 2e-6) < 1e-5


def literal_weights(radar, adc, echo, sigma):
    """(..., part): what each I or Q reading says of its mean, from the chances of its outcomes."""
    parts = torch.view_as_real(echo.to(torch.complex128))[..., : 1 if radar.real_sampling else 2]
    levels = torch.view_as_real(adc.thresholds.to(torch.complex128))[..., : parts.shape[-1]]
    inner = (torch.arange(2**adc.bits - 1) - (2 ** (adc.bits - 1) - 1)) * float(adc.step or 0)
    edges = ((levels - parts)[..., None] + inner) / sigma
    density = torch.nn.functional.pad(torch.exp(-edges.square() / 2) / math.sqrt(2 * math.pi), (1, 1))
    below = torch.nn.functional.pad(torch.nn.functional.pad(torch.special.ndtr(edges), (1, 0)), (0, 1), value=1)
    kept = (density.diff().square() / below.diff().clamp_min(1e-12)).sum(-1)
    precise = adc.placement.view(radar.receivers, -1, 1, 1)
    return (precise + (1 - precise) * kept) / sigma**2 * (1 if adc.valid is None else adc.valid[..., None])


@pytest.mark.parametrize("model", MODELS)
def test_the_information_matches_a_literal_sum(sensor, model):
    radar = sensor.radar(pulses=6)
    scene, adc = scene_for(radar), sensor.quantizer(radar)
    weights = literal_weights(radar, adc, scene.echo(radar, model), 0.8 / math.sqrt(2))
    names = [("angle", 1), ("doppler", 1), ("amplitude", 1), ("amplitude", 1j), ("range_m", 1)]
    rows = []
    for name, unit in names + [("elevation", 1)] * radar.is_planar:
        for step in 1e-6 * unit * torch.eye(2, dtype=torch.float64):
            ahead, behind = (
                tm.Scene(**vars(scene) | {name: getattr(scene, name) + side * step}).echo(radar, model)
                for side in (1, -1)
            )
            slope = torch.view_as_real((ahead - behind).to(torch.complex128))[..., : weights.shape[-1]] / 2e-6
            rows.append((slope * weights.sqrt()).flatten())
    expected = torch.stack(rows) @ torch.stack(rows).mT
    scale = expected.diagonal().sqrt()
    actual = tm.fisher_information(radar, scene, adc, 0.8, known_noise=True, propagation=model)
    assert ((actual - expected) / scale / scale[:, None]).abs().max() < 1e-4


def test_targets_from_path_lengths_are_found_with_the_bound_as_their_error_bars(sensor, tmp_path):
    capture, scene = record_from_paths(sensor)
    radar, found = capture.radar, tm.estimate(capture)
    assert (len(found.targets), found.misfit, found.status, found.propagation) == (2, (), "converged", "exact")
    bound = tm.crb(radar, scene, capture.quantizer(), 0.3, propagation="exact")
    fields = [("angle",) * 2, ("doppler",) * 2, ("range_m", "range")] + [("elevation",) * 2] * radar.is_planar
    for k, target in enumerate(found.targets):
        for name, stem in fields:
            std = getattr(target, f"{stem}_std" + "_m" * (stem == "range"))
            assert abs(getattr(target, name) - getattr(scene, name)[k]) < 4 * std
            # The bound knows that the motion is radial, and the estimator does not.
            assert 0.85 < std / getattr(bound, f"{stem}_std")[k] < (3.5 if name == "doppler" else 1.15)
        assert (target.elevation is None) == (not radar.is_planar)
    tm.save_estimate(tmp_path / "found.json", found)
    again = tm.load_estimate(tmp_path / "found.json")
    assert again.propagation == "exact"
    assert [x.z_m or 0 for x in again.targets] == pytest.approx([x.z_m or 0 for x in found.targets])


def test_a_capture_of_plane_waves_is_fitted_as_one(sensor):
    radar = sensor.radar()
    scene, adc = scene_for(radar), sensor.quantizer(radar)
    found, bound = tm.estimate(tm.simulate(radar, scene, adc, 0.3)), tm.crb(radar, scene, adc, 0.3)
    assert (len(found.targets), found.misfit, found.propagation) == (2, (), "plane-wave")
    assert [target.doppler_std for target in found.targets] == pytest.approx(bound.doppler_std.tolist(), rel=0.15)


def test_the_baseline_finds_the_strong_target(sensor):
    capture, scene = record_from_paths(sensor._replace(adc="precise"))
    target = tm.estimate(capture, "fft-cfar").targets[0]
    assert abs(target.range_m - scene.range_m[0]) < capture.radar.range_resolution_m
    assert abs(target.angle - scene.angle[0]) < 0.15 and abs(target.doppler - scene.doppler[0]) < 0.15


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_files_keep_the_capture(sensor, suffix, tmp_path):
    radar = sensor.radar()
    capture = tm.simulate(radar, scene_for(radar), sensor.quantizer(radar), 0.3, propagation="exact")
    tm.save_capture(tmp_path / f"capture{suffix}", capture)
    loaded = tm.load_capture(tmp_path / f"capture{suffix}")
    assert torch.equal(loaded.samples, capture.samples)
    assert torch.allclose(loaded.truth.echo(loaded.radar, "exact"), capture.truth.echo(radar, "exact"))
    assert capture.valid is None or torch.equal(loaded.valid, capture.valid)
    if suffix == ".npz":
        is_new = sensor is not SENSORS["fmcw"]
        assert np.load(tmp_path / "capture.npz")["format_version"] == 2 + is_new
