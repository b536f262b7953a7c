from dataclasses import replace

import pytest
import torch

import torchmix as tm
from tests.helpers import SCENE, mask, places, scattered, small_radar
from torchmix.scenes.scenario import AdcLayout

RADAR = small_radar(True, 48)
HOLES = torch.rand(4, 48, generator=torch.Generator().manual_seed(0)) > 0.3


@pytest.mark.parametrize(
    "adc",
    [
        AdcLayout(mask([]), bits=2),
        AdcLayout(mask(range(4)), full_scale=torch.tensor(0.8)),
        AdcLayout(tm.switching_schedule(4, 48), bits=4, full_scale=torch.tensor(1.5), valid=HOLES),
    ],
    ids=["two bits", "clipping", "everything"],
)
def test_errors_meet_the_bound_and_the_reported_deviations(adc):
    figures = tm.monte_carlo(replace(scattered(2, 12, 0, radar=RADAR), adc=adc), 30, workers=1).summary()
    assert figures["found"] == 1 and figures["false_per_trial"] <= 0.05
    assert 0.8 < figures["rmse_over_crb"] < 1.2 and 0.8 < figures["error_over_std"] < 1.2


def test_a_switch_removes_the_aliases_of_a_lone_precise_adc():
    fixed = scattered(2, 60, 10)
    switched = replace(fixed, adc=AdcLayout(tm.switching_schedule(10, 64)))
    figures = tm.monte_carlo(switched, 25, workers=1).summary()
    assert (figures["found"], figures["flagged"]) == (1, 0)
    assert "random order" in tm.estimate(fixed.trial(0)).warnings[0] and not tm.estimate(switched.trial(0)).warnings


def test_codes_that_never_leave_the_middle_cells_have_no_scale():
    found = tm.estimate(tm.simulate(RADAR, SCENE, tm.MixedQuantizer(mask([]), bits=3, step=100), 1.0))
    assert found[0].relative_amplitude and places(found)[0] == pytest.approx([0.35, 1.1], abs=0.03)
