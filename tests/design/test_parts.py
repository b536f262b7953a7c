import numpy as np
import pytest
import torch

import torchmix as tm
from tests.helpers import mask, small_radar
from torchmix.design.objective import CrbTrace
from torchmix.design.placement import LearnablePlacement, best_placement, greedy_with_swaps
from torchmix.design.schedule import LearnableThresholds
from torchmix.scenes.prior import ListedTarget, ScatteredTargets, ScenePrior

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
