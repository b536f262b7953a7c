from dataclasses import replace

import mpmath
import numpy as np
import pytest
import torch
from scipy.stats import norm

import torchmix as tm
from tests.helpers import SCENE, record
from torchmix.receiver.likelihood import Likelihood, Removal
from torchmix.receiver.probit import cost_and_mills


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-11), (torch.float32, 5e-5)])
@pytest.mark.parametrize("x", [-1e4, -300, -70, -60, -10, -9, -1, 0, 0.5, 5, 9, 30, 1e4])
def test_probit_values_and_gradients_match_arbitrary_precision(x, dtype, tolerance):
    with mpmath.workdps(250):
        mills = mpmath.npdf(x) / mpmath.ncdf(x)
        expected = [float(value) for value in (-mpmath.log(mpmath.ncdf(x)), mills, -mills, -mills * (x + mills))]
    margin = torch.tensor(float(x), dtype=dtype, requires_grad=True)
    values = cost_and_mills(margin)
    slopes = [torch.autograd.grad(value, margin, retain_graph=True)[0] for value in values]
    assert [v.item() for v in (*values, *slopes)] == pytest.approx(expected, rel=tolerance, abs=torch.finfo(dtype).tiny)


def test_negative_log_likelihood_is_the_papers():
    capture = record(precise=(1, 2), noise_std=0.7)
    likelihood, precise = Likelihood(capture), capture.high_precision.numpy()
    echo, samples, sigma = SCENE.echo(capture.radar).numpy(), capture.samples.numpy(), 0.9 / np.sqrt(2)
    gap = echo - capture.thresholds.numpy()
    expected = -sum(
        norm.logpdf(part(samples - echo)[precise], scale=sigma).sum()
        + norm.logcdf((part(samples) * part(gap))[~precise] / sigma).sum()
        for part in (np.real, np.imag)
    )
    scale = likelihood.scale
    actual = likelihood.negative_log(torch.from_numpy(echo)[likelihood.order] / scale, scale / 0.9)
    assert actual + 32 * (np.log(np.pi) + 2 * scale.log()) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("bits", [1, 2, 3])
def test_the_chances_of_all_codes_sum_to_one_where_bits_can_be_wrong(bits):
    """Or else allowing for wrong bits would raise the likelihood of clean data too."""
    codes = torch.arange(1 - 2**bits, 2**bits, 2).double()[None] * (1 + 1j)
    radar, few_bit = tm.Radar([0], [0], torch.ones(1, 2**bits)), {"bits": bits, "step": 0.7} if bits > 1 else {}
    readings = Likelihood(tm.Capture(radar, codes, [False], 0.2 + 0.2j, **few_bit)).readings
    readings, whitening = replace(readings, floor=torch.full_like(readings.reference, 0.03)), torch.ones(1)
    chances = torch.exp(-readings.expand(0.4 - readings.reference, whitening).cost)
    assert chances[::2].sum() == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-11), (torch.float32, 2e-5)])
def test_the_quick_probit_matches_scipy_on_both_sides_of_its_reach(dtype, tolerance):
    x = torch.cat([torch.linspace(-40, 40, 321), torch.tensor([1e4])]).to(dtype)
    cost, mills = cost_and_mills(x)
    wide, eps = x.double().numpy(), torch.finfo(dtype).eps
    assert cost.tolist() == pytest.approx(-norm.logcdf(wide), rel=tolerance, abs=eps)
    assert mills.tolist() == pytest.approx(np.exp(norm.logpdf(wide) - norm.logcdf(wide)), rel=tolerance, abs=eps**2)
    assert mills[-1] == 0 and cost_and_mills(x[0])[0] == cost[0]


def test_a_changed_likelihood_refuses_unknown_fields_and_has_the_same_axes_whenever_they_are_read():
    dead = Removal("dead", (torch.arange(4) > 0)[:, None, None].expand(4, 16, 1))
    radar = tm.Radar([0], np.arange(4) / 2, np.ones((1, 16)))
    early, late = Likelihood(record(radar)), Likelihood(record(radar))
    assert early.axes == early.without(dead).axes == late.without(dead).axes
    assert early.without(dead).remeasured().axes.directions == 0
    with pytest.raises(AttributeError, match="noise_wieght"):
        early.changed(noise_wieght=None)
