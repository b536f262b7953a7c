import numpy as np
import pytest
import torch

import torchmix as tm
from tests.helpers import mask, small_radar
from torchmix.bounds.lobes import WrongLobes
from torchmix.design.objective import CrbTrace
from torchmix.design.placement import LearnablePlacement, best_placement, greedy_with_swaps
from torchmix.design.schedule import LearnableThresholds
from torchmix.scenes.prior import Draw, ListedTarget, ScatteredTargets, ScenePrior

RADAR = small_radar(True)
PRIOR = ScenePrior(0.5, scattered=ScatteredTargets(2, 10), reflectors=(ListedTarget(0.1, 0, 3),))


def test_scattered_targets_keep_their_distance_and_their_range():
    scene = (
        ScenePrior(1, scattered=ScatteredTargets(12, 40)).draw(tm.Radar.paper(), 50, np.random.default_rng(0)).targets
    )
    across = (scene.angle.sin()[:, None] - scene.angle.sin()[..., None]).abs() >= 2 / 50
    along = torch.exp(1j * (scene.doppler[:, None] - scene.doppler[..., None])).angle().abs() >= 4 * np.pi / 64
    assert ((across | along).sum(-1) == 11).all() and scene.angle.abs().max() <= np.pi / 3
    assert torch.stack(scene.amplitude.abs().aminmax(dim=-1)).mean(1).tolist() == pytest.approx([0.01, 1])
    with pytest.raises(tm.InputError, match="do not fit"):
        ScenePrior(1, scattered=ScatteredTargets(200)).draw(RADAR, 1, np.random.default_rng(0))


@pytest.mark.parametrize("objective", ["weighted", "plain"])
def test_the_loss_is_the_trace_of_the_public_bound(objective):
    draw, thresholds = PRIOR.draw(RADAR, 3, np.random.default_rng(0)), tm.level_thresholds(RADAR, 9.0)
    shifted = thresholds - tm.Scene(0.1, 0, 3).echo(RADAR)
    mixed, ideal = (
        tm.crb(RADAR, draw.targets, tm.MixedQuantizer(mask(precise), shifted), 0.5).matrix.diagonal(dim1=1, dim2=2)
        for precise in ([2], range(4))
    )
    trace = (mixed / ideal)[:, :4].mean(1) if objective == "weighted" else mixed[:, :8].sum(1)
    assert CrbTrace(RADAR, draw, thresholds, objective)(mask([2])[None]).item() == pytest.approx(
        10 * trace.log10().mean()
    )


def test_placement_weights_sum_to_the_budget_and_have_the_right_gradient():
    placement, logits = LearnablePlacement(7, 3), torch.tensor([4, -2, 0, 1, 9, -7, 0.5]).double().requires_grad_()
    assert placement().tolist() == pytest.approx([3 / 7] * 7)

    def weights(values):
        return torch.func.functional_call(placement, {"logits": values}, ())

    assert weights(logits).sum().item() == pytest.approx(3, abs=1e-12)
    assert torch.autograd.gradcheck(weights, logits)


def test_with_one_transmitter_the_edges_are_best():
    radar = tm.Radar([0], np.arange(8) / 2, np.ones((1, 16)))
    draw = ScenePrior(0.05, scattered=ScatteredTargets(1)).draw(radar, 40, np.random.default_rng(0))
    loss = CrbTrace(radar, draw, torch.zeros(1, 1, dtype=torch.complex128))
    assert best_placement(loss, 8, 2).tolist() == greedy_with_swaps(loss, 8, 2).tolist() == mask([0, 7], 8).tolist()


def test_a_dac_rounds_to_its_levels_and_lets_the_gradient_through():
    schedule = LearnableThresholds(torch.tensor([[0.2 - 9j, -1.7 + 2.1j]]), unit=2.0, limit=3.0, levels=4)
    assert schedule().tolist() == [[1 - 3j, -1 + 3j]]
    schedule().real.sum().backward()
    assert schedule.parts.grad.flatten().tolist() == [2, 0, 2, 0]


def test_a_switched_placement_keeps_its_budget_in_each_pulse_and_its_shares_when_rounded():
    placement = LearnablePlacement(4, torch.tensor([1, 2] * 50))
    placement.logits.data += torch.tensor([2.0, 0, -1, 1])[:, None]
    assert placement().sum(0).tolist() == pytest.approx([1, 2] * 50)
    assert placement.rounded().sum(0).tolist() == [1, 2] * 50
    assert (placement.rounded().sum(1) - placement().sum(1)).abs().max() < 1


@pytest.mark.parametrize("raw", [False, True])
def test_the_loss_of_other_adcs_is_that_of_the_public_bound(raw):
    timing = {"waveform": tm.fast_time_code("m-sequence", 127), "sample_rate_hz": 1e8, "pulse_interval_s": 1e-5}
    radar = small_radar(**timing if raw else {})
    draw = ScenePrior(0.5, scattered=ScatteredTargets(2, 10)).draw(radar, 4, np.random.default_rng(0))
    adc = tm.MixedQuantizer(tm.switching_schedule(4, 16), 0.2, bits=2, step=0.7, full_scale=1.5, valid=[1, 1, 0, 1])
    ideal = tm.MixedQuantizer([True] * 4, valid=adc.valid)
    bounds = [tm.crb(radar, draw.targets, x, 0.5) for x in (adc, ideal)]
    ratios = [
        getattr(bounds[0], key) / getattr(bounds[1], key)
        for key in ("angle_std", "doppler_std", "range_std")[: 2 + raw]
    ]
    expected = 10 * torch.cat(ratios, 1).square().mean(1).log10().mean()
    assert CrbTrace(radar, draw, adc)(adc.placement[None]).item() == pytest.approx(
        expected.item(), abs=0.1 if raw else 1e-8
    )


@pytest.mark.parametrize("noise_std", [1e-3, 1.2])
def test_wrong_lobes_add_the_error_that_a_search_makes(noise_std):
    """At low SNR sidelobes win. At high SNR only the grating lobe of an array at 0.7 wavelengths does."""
    radar = tm.Radar([0], np.arange(4) * 0.7 if noise_std < 1 else [0], np.ones((1, 16)))
    scene, shares = tm.Scene([[0.9 if noise_std < 1 else 0.2]], 0.4, 1), torch.ones(1, radar.receivers, 16).double()
    predicted = WrongLobes(radar, scene, torch.tensor([noise_std])).squared_errors(shares)[0]
    if noise_std < 1:
        assert predicted.tolist() == pytest.approx([(0.9 - np.arcsin(np.sin(0.9) - 1 / 0.7)) ** 2 / 3, 0], abs=1e-3)
        return
    capture = tm.simulate(radar, scene, tm.MixedQuantizer([True]), torch.full((4000,), noise_std).double())
    image = tm.matched_filter(capture)
    jumps = image.grid.doppler[image.amplitude.abs().amax(1).argmax(1)] - 0.4
    jumps = torch.exp(1j * jumps).angle()
    # The chance of a lobe is a Bhattacharyya bound, which is right to within a factor of two.
    assert 0.5 < predicted[1] / (jumps.square() * (jumps.abs() > 0.4)).mean() < 2


def test_the_lobes_loss_has_the_gradient_of_its_values_and_shuns_the_edges():
    radar = tm.Radar([0], np.arange(8) / 2, np.ones((1, 32)))
    draw = ScenePrior(0.003, scattered=ScatteredTargets(2, 50)).draw(radar, 6, np.random.default_rng(0))
    even, edges = tm.switching_schedule(8, 32).double(), torch.zeros(8, 32).double()
    edges[::7] = tm.switching_schedule(2, 32).double()
    crb, lobes = (CrbTrace(radar, draw, tm.MixedQuantizer(even), kind) for kind in ("weighted", "lobes"))
    assert crb(edges[None]) < crb(even[None]) - 1 and lobes(edges[None]) > lobes(even[None]) + 10
    share = torch.tensor(0.8, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: lobes(torch.lerp(even, edges, x)[None]), share, eps=1e-4, rtol=1e-2)


def test_an_angle_that_the_array_cannot_measure_is_left_out_of_the_loss():
    """A column has the loss in elevation that the same antennas in a row have in azimuth."""
    line, code, levels = [0, 0.5, 1, 1.5], tm.slow_time_code("binary", 1, 16), torch.full((1, 1), 0.3 + 0.2j)
    row, column = tm.Radar([0], line, code), tm.Radar([[0, 0]], [[0, z] for z in line], code)
    scenes = tm.Scene([[0.4]], 1.0, 1), tm.Scene([[0.0]], 1.0, 1, elevation=0.4)
    losses = [
        CrbTrace(radar, Draw(scene, scene[..., :0], torch.tensor([0.2])), levels)(mask([0])[None])
        for radar, scene in zip((row, column), scenes, strict=True)
    ]
    assert losses[0] > 1 and losses[1] == pytest.approx(losses[0], rel=1e-6)
