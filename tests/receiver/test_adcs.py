import math

import mpmath
import numpy as np
import pytest
import torch

import torchmix as tm
from tests.helpers import SCENE, mask, record, relative_error
from tests.receivers import BANKS, HOLES, RADAR, SWITCHED, bank, edges, log_likelihood, parts, recorded
from torchmix.receiver.adcs import matched_step
from torchmix.receiver.likelihood import Likelihood
from torchmix.receiver.probit import cell_terms


@pytest.mark.parametrize("name", BANKS)
def test_each_value_lies_within_the_edges_that_its_reading_stands_for(name):
    analog = parts(tm.simulate(RADAR, SCENE, tm.MixedQuantizer(mask(range(4))), 0.3).samples)
    low, high = edges(recorded(name))
    assert ((low <= analog) & (analog <= high)).all() and (low < high).any()


def test_a_few_bit_adc_gives_odd_codes_and_the_gradient_of_the_line_through_them():
    samples = torch.tensor([[-9 + 0.1j, 0.59 + 0.6j, 1.1 + 9j]], dtype=torch.complex128, requires_grad=True)
    adc = tm.MixedQuantizer([False], 0.1 + 0.1j, bits=2, step=0.5, learnable=True)
    codes = adc(samples)
    assert codes.tolist() == [[-3 + 1j, 1 + 3j, 3 + 3j]]
    codes.real.sum().backward()
    assert (samples.grad == 4).all() and adc.threshold_real.grad == -12


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-7), (torch.float32, 1e-5)])
@pytest.mark.parametrize(("x", "h"), [(0, 1), (0.3, 0.01), (-2, 0.5), (7, 4), (60, 0.5), (-900, 20), (1, 5)])
def test_a_cells_terms_match_arbitrary_precision(x, h, dtype, tolerance):
    def cost(x, h):
        return -mpmath.log(mpmath.ncdf(h - abs(x)) - mpmath.ncdf(-h - abs(x)))

    with mpmath.workdps(80):
        c, cx, cxx, ch, cxh, chh = (
            mpmath.diff(cost, (x, h), order) for order in [(0, 0), (1, 0), (2, 0), (0, 1), (1, 1), (0, 2)]
        )
        expected = [float(v) for v in (c, cx, cxx, -h * ch, h * cxh / cxx, h * h * (chh - cxh**2 / cxx))]
    actual = [term.item() for term in cell_terms(torch.tensor(x, dtype=dtype), torch.tensor(h, dtype=dtype))]
    assert actual == pytest.approx(expected, rel=tolerance, abs=tolerance)


@pytest.mark.parametrize("name", BANKS)
def test_the_likelihood_is_the_chance_of_the_readings(name):
    capture, echo = recorded(name), SCENE.echo(RADAR)
    likelihood = Likelihood(capture)
    scale = likelihood.scale
    actual = likelihood.negative_log(echo[likelihood.order] / scale, scale / 0.4)
    actual += likelihood.values * (math.log(math.pi) / 2 + scale.log())
    assert -actual.item() == pytest.approx(log_likelihood(capture, echo, 0.4), rel=1e-11)


@pytest.mark.parametrize("name", BANKS)
def test_information_is_the_covariance_of_the_score(name):
    capture = recorded(name, np.full(3000, 0.6))

    def level(x):
        return log_likelihood(capture, tm.Scene(x[:2], x[2:4], x[4:6] + 1j * x[6:8]).echo(RADAR), x[8])

    truth = np.array([0.35, -0.6, 1.1, -2.0, 1, 0, 0, 0.4, 0.6])
    scores = np.array([(level(truth + d) - level(truth)) / 1e-7 for d in 1e-7 * np.eye(9)])
    information = tm.fisher_information(RADAR, SCENE, bank(name), 0.6).numpy()
    unit = np.sqrt(np.outer(information.diagonal(), information.diagonal()))
    assert np.abs((np.cov(scores) - information) / unit).max() < 0.09


def test_fine_cells_keep_what_sheppards_correction_leaves():
    fine = tm.MixedQuantizer(mask([]), bits=8, step=0.05)
    precise, coarse = (
        tm.fisher_information(RADAR, SCENE, adc, 0.4) for adc in (bank("clipping", full_scale=None), fine)
    )
    share = 1 / (1 + 0.05**2 / 12 / (0.4**2 / 2))
    assert relative_error(coarse[:8, :8], share * precise[:8, :8]) < 1e-8
    assert coarse[8, 8].item() == pytest.approx(share**2 * precise[8, 8].item(), rel=1e-5)


def test_the_bound_has_gradients_in_the_step_the_full_scale_and_the_schedule():
    def bound(step, full_scale, weights):
        adc = bank("everything", step=step, full_scale=full_scale, high_precision=weights)
        return tm.crb(RADAR, SCENE, adc, 0.5).angle_std

    inputs = (torch.tensor(0.6), torch.tensor(1.3), 0.2 + 0.5 * SWITCHED)
    assert torch.autograd.gradcheck(bound, [x.double().requires_grad_() for x in inputs], fast_mode=True)


def test_the_matched_step_is_that_of_maxs_table():
    assert [matched_step(bits, 2.0).item() for bits in (2, 3, 4, 5)] == pytest.approx(
        [0.9957, 0.586, 0.3352, 0.1881], abs=1e-4
    )


@pytest.mark.parametrize("adcs", [1, 3])
def test_a_switch_serves_all_receivers_equally(adcs):
    schedule = tm.switching_schedule(5, 40, adcs)
    assert (schedule.sum(0) == adcs).all() and (schedule.sum(1) == 8 * adcs).all()
    assert tm.switching_schedule(3, 4, order="turn").int().argmax(0).tolist() == [0, 1, 2, 0]


@pytest.mark.parametrize("name", BANKS)
def test_quantizing_a_precise_capture_gives_what_the_adcs_would_have_recorded(name):
    precise = tm.simulate(RADAR, SCENE, tm.MixedQuantizer(mask(range(4))), 0.3)
    assert np.array_equal(edges(tm.quantize(precise, bank(name))), edges(recorded(name)))


def test_quantizing_keeps_what_the_capture_had_lost():
    lossy = tm.simulate(RADAR, SCENE, tm.MixedQuantizer(mask(range(4)), full_scale=1.3, valid=HOLES), 0.3)
    mixed = tm.quantize(lossy, bank("switched"))
    assert mixed.full_scale == 1.3 and np.array_equal(mixed.valid, HOLES)
    with pytest.raises(tm.InputError, match="clips within the range"):
        tm.quantize(lossy, bank("five bits"))


def test_missing_samples_may_hold_anything():
    capture = recorded("everything")
    spoilt = torch.where(capture.present, capture.samples, math.nan)
    other = tm.Capture(RADAR, spoilt, **bank("everything").description())
    assert tm.estimate(other).targets == tm.estimate(capture).targets
    assert torch.equal(*(tm.mlikes(c, outer=2).amplitude for c in (other, capture)))


CODES = recorded("two bits").samples


def captured(samples=CODES, **changes):
    return tm.Capture(RADAR, samples, **bank("two bits").description() | changes)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: captured(bits=1), "reach 3, which takes bits of 2"),
        (lambda: captured((CODES + 3 + 3j) / 2), "count from 0, store 2 code - 3"),
        (lambda: captured((CODES - 1 - 1j) / 2), "two's complement"),
        (lambda: captured(CODES * 0.55), "not voltages"),
        (lambda: captured(step=None), "need step"),
        (lambda: captured(step=-1), "step must be positive"),
        (lambda: captured(step=[1, 2]), "step has shape"),
        (lambda: captured(bits=9), "from 1 to 8"),
        (lambda: captured(high_precision=None), "high_precision is missing"),
        (lambda: captured(valid=np.zeros(4)), "false everywhere"),
        (lambda: captured(valid=HOLES.T), r"valid is .* shape \(16, 4\)"),
        (lambda: tm.Capture(RADAR, SCENE.echo(RADAR), full_scale=0.5), "beyond full_scale"),
        (lambda: tm.Capture(RADAR, record(RADAR).samples), r"\[1, 2, 3\].*only signs"),
        (lambda: tm.Capture(RADAR, recorded("switched").samples, ~SWITCHED, 0), "only signs"),
        (lambda: tm.simulate(RADAR, SCENE, bank("switched", high_precision=SWITCHED[:, :8]), 1), "has shape"),
        (lambda: tm.crb(RADAR, SCENE, bank("two bits"), 1, bound="lower"), "is for one-bit"),
    ],
)
def test_bad_input_names_its_cause(make, message):
    with pytest.raises(tm.InputError, match=message):
        make()
