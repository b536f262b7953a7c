"""What a training script relies on: gradients through the ADCs, the layers, the loss, and objects that fit PyTorch."""

import math
import sys

import lightning
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import WeightAveraging
from torch.utils.data import DataLoader, default_collate

import torchmix as tm
from tests.children import run_python
from tests.helpers import SCENE, mask, rebuilt, record, relative_error, scattered, small_radar
from torchmix.design import ReceiverDesign, SceneDataset

pytestmark = pytest.mark.filterwarnings("ignore:.*(many workers|LeafSpec|validation_step)")
RADAR, GRID = small_radar(pulses=6), tm.Grid.even_in_sine(12, 12)
LEVELS = tm.level_thresholds(RADAR, 2.0)
QUIET = {"accelerator": "cpu", "precision": "64-true", "logger": False, "enable_checkpointing": False}


def scenes(count, unit=1.0):
    angle, doppler, phase = torch.rand(3, count, 1, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    return tm.Scene(angle - 0.5, 6 * doppler - 3, unit * torch.exp(2j * math.pi * phase))


def mean_error(offset, step, bits, count, unit=1.0, after_recording=False):
    adc = tm.MixedQuantizer(mask([0]), unit * (LEVELS + offset), bits=bits, step=unit * step)
    scene, first = scenes(count, unit), tm.MixedQuantizer(mask(range(4))) if after_recording else adc
    capture = tm.simulate(RADAR, scene, first, 0.2 * unit)
    capture = tm.quantize(tm.Capture(RADAR, capture.samples), adc) if after_recording else capture
    image = tm.UnrolledMLIKES(RADAR, GRID, 2, 2)(capture).amplitude.flatten(1)
    echo = tm.Scene(*torch.cartesian_prod(GRID.angle, GRID.doppler).T, image).echo(RADAR)
    return (echo - scene.echo(RADAR)).abs().square().mean() / unit**2


def slope(function, value):
    value = torch.tensor(value, dtype=torch.float64, requires_grad=True)
    return float(torch.autograd.grad(function(value), value)[0])


@pytest.mark.parametrize(
    ("loss", "value"),
    [
        (lambda x: mean_error(x, 1.0, 1, 500), 1.5),
        (lambda x: mean_error(x, 1.0, 1, 500, after_recording=True), 1.5),
        (lambda x: mean_error(x, 1.0, 2, 500), 1.8),
        (lambda x: mean_error(0.0, x, 2, 500), 0.5),
        (lambda x: mean_error(0.0, x, 3, 500), 1.5),
    ],
    ids=["one bit", "quantize", "two bits", "a small step", "a large step"],
)
def test_the_networks_gradient_follows_differences_of_the_mean_loss(loss, value):
    assert 0.5 < slope(loss, value) / float(loss(1.15 * value) - loss(0.85 * value)) * 0.3 * value < 2


def test_refines_gradient_by_the_step_follows_the_bounds():
    radar, scene = small_radar(), scenes(60)

    def adc(step):
        return tm.MixedQuantizer(mask([0]), tm.level_thresholds(radar, 0.5), bits=3, step=step)

    def error(step):
        return (tm.refine(tm.simulate(radar, scene, adc(step), 0.3), scene).angle - scene.angle).square().sum()

    assert (
        0.3 < slope(error, 0.8) / slope(lambda x: tm.crb(radar, scene, adc(x), 0.3).angle_std.square().sum(), 0.8) < 3
    )


@pytest.mark.parametrize("after_recording", [False, True])
def test_gradients_do_not_depend_on_the_units(after_recording):
    slopes = [slope(lambda x, u=u: mean_error(x, 1.0, 2, 5, u, after_recording), 0.5) for u in (1e-4, 1e4)]
    assert slopes[0] == pytest.approx(slopes[1], rel=1e-6) and slopes[0] != 0


def test_a_given_width_is_that_of_the_edges_and_changes_no_value():
    samples = torch.linspace(-2, 2, 41, dtype=torch.float64).view(1, -1).add(0.03).requires_grad_()
    step = torch.tensor(0.8, dtype=torch.float64, requires_grad=True)
    codes = tm.MixedQuantizer([False], bits=2, step=step, width=0.2)(samples).real
    smooth = sum(2 * torch.special.ndtr((samples - k * step) / 0.2) for k in (-1, 0, 1))
    for own, expected in zip(
        *(torch.autograd.grad((x * samples.detach()).sum(), [samples, step]) for x in (codes, smooth)), strict=True
    ):
        assert relative_error(own, expected) < 1e-12
    assert codes.equal(tm.MixedQuantizer([False], bits=2, step=0.8)(samples.detach()).real)


def test_a_step_that_training_made_negative_is_refused():
    step = torch.tensor(0.1, requires_grad=True)
    adc = tm.MixedQuantizer(mask([0]), bits=2, step=step)
    step.data -= 0.2
    for call in (lambda: adc(torch.zeros(4, 6)), lambda: tm.crb(RADAR, SCENE, adc, 0.1)):
        with pytest.raises(tm.InputError, match="step is no longer positive"):
            call()


def test_a_bad_element_that_the_loss_leaves_out_spoils_no_gradient():
    analog, gradients = record(RADAR, range(4), scenes(3)).samples, []
    for spoilt in (0.0, math.nan):
        step, samples = torch.tensor(1.0, dtype=torch.float64, requires_grad=True), analog.clone()
        adc = tm.MixedQuantizer(mask([0]), LEVELS, bits=2, step=step, learnable=True)
        samples[0, :, 0] += spoilt
        net = tm.UnrolledMLIKES(RADAR, GRID, 2, 2, learnable=True)
        loss = tm.nn.detection_loss(net(tm.quantize(tm.Capture(RADAR, samples), adc)), scenes(3))[1:].sum()
        gradients.append(
            torch.cat([x.flatten() for x in torch.autograd.grad(loss, [step, *adc.parameters(), net.log_start])])
        )
    assert relative_error(*gradients) < 1e-10


def test_a_module_goes_between_two_layers():
    capture, scale = record(RADAR), torch.ones(GRID.shape, dtype=torch.float64, requires_grad=True)
    problem, layer = tm.nn.Problem(capture, GRID), tm.nn.MLIKESLayer(2)
    first = layer(problem, problem.start())

    def image(scale):
        return problem.image(layer(problem, first.with_power(first.power * scale))).amplitude

    assert relative_error(image(scale), tm.mlikes(capture, GRID, 2, 2, 0).amplitude) < 1e-9
    assert torch.autograd.gradcheck(image, scale, fast_mode=True)
    with pytest.raises(tm.InputError, match="must not be negative"):
        first.with_power(-first.power)


def test_a_layer_compiles_whole_and_so_gives_the_same_image():
    capture, layer = record(RADAR), tm.nn.MLIKESLayer(1)
    problem, compiled = tm.nn.Problem(capture, GRID), torch.compile(layer, backend="eager", fullgraph=True)
    images = (problem.image(x(problem, problem.start())).amplitude for x in (layer, compiled))
    assert relative_error(*images) < 1e-12


def test_the_toeplitz_form_has_exact_gradients():
    capture = record(tm.Radar([0, 2], np.arange(4) / 2, tm.slow_time_code("tdm", 2, 64)), noise_std=0.3)
    net = tm.UnrolledMLIKES(capture.radar, tm.Grid.even_in_sine(8, 64), 2, 2)

    def loss(factor):
        return net(rebuilt(capture, thresholds=capture.thresholds * factor)).amplitude.abs().square().sum()

    assert slope(loss, 1.0) == pytest.approx(float(loss(1 + 1e-5) - loss(1 - 1e-5)) / 2e-5, rel=1e-6)


def test_the_loss_counts_misses_and_ghosts_and_ignores_padding():
    image = tm.matched_filter(record(RADAR, scene=scenes(4)), GRID)
    image.amplitude = torch.zeros_like(image.amplitude)
    image.amplitude[:, 3, 2], image.amplitude[[0, 2], 9, 8], image.amplitude[2, 9, 2] = 50, 0.1j, 0.1
    truth = tm.Scene(GRID.angle[[3, 9]], GRID.doppler[[2, 8]], [[50, 0.1], [50, 0.1], [50, 0.1], [50, 0]])
    assert tm.nn.detection_loss(image, truth).tolist() == pytest.approx([0, 1, 1, 0], abs=1e-3)
    near, far = (
        tm.nn.detection_loss(image, tm.Scene(truth.angle + x, truth.doppler, truth.amplitude)) for x in (0.02, 0.1)
    )
    assert 0.01 < near[0] < far[0]


def test_padding_leaves_the_others_bounds_alone():
    adc, padded = tm.MixedQuantizer(mask([0]), LEVELS), tm.Scene([0.3, 0.32], [1.0, 1.05], [[1, 0], [1, 1]])
    bound, alone = tm.crb(RADAR, padded, adc, 0.1), tm.crb(RADAR, padded[0, :1], adc, 0.1)
    assert bound.angle_std[0].tolist() == pytest.approx([alone.angle_std.item(), math.inf]) and not bound.singular[0]


class Imager(lightning.LightningModule):
    def __init__(self, radar, grid):
        super().__init__()
        self.save_hyperparameters()
        self.net = tm.UnrolledMLIKES(radar, grid, 1, 2, learnable=True)

    def predict_step(self, batch):
        return self.net(batch)


def test_images_are_predictions_and_a_radar_and_a_grid_hyperparameters(tmp_path):
    trainer, capture = lightning.Trainer(**QUIET), record(RADAR, scene=scenes(3))
    (images,) = trainer.predict(Imager(RADAR, GRID), DataLoader(capture, 3))
    trainer.save_checkpoint(tmp_path / "imager.ckpt")
    again = Imager.load_from_checkpoint(tmp_path / "imager.ckpt", weights_only=True)
    assert (
        relative_error(default_collate([images[k] for k in range(3)]).amplitude, again.net(capture).amplitude) < 1e-12
    )


def test_a_design_takes_weight_averaging_and_numpy_strings(tmp_path):
    design = ReceiverDesign(RADAR, mask([0]), 1.0, objective=np.str_("plain"), steps=4)
    trainer = lightning.Trainer(max_steps=4, callbacks=[WeightAveraging()], **QUIET)
    trainer.fit(design, DataLoader(SceneDataset(scattered(1, 0, 10).prior, RADAR, 8), 2))
    trainer.save_checkpoint(tmp_path / "design.ckpt")
    again = ReceiverDesign.load_from_checkpoint(tmp_path / "design.ckpt", weights_only=True)
    assert again.placement.is_committed and again.quantizer().high_precision.equal(design.quantizer().high_precision)


def test_a_radar_in_single_precision_simulates_in_it():
    capture = tm.simulate(RADAR.to(torch.float32), SCENE.to(torch.float32), tm.MixedQuantizer(mask([0]), LEVELS), 0.1)
    assert capture.samples.dtype == torch.complex64 and RADAR.tx_positions.dtype == torch.float64


@pytest.mark.skipif(sys.platform != "linux" or not torch.backends.mkl.is_available(), reason="the trap is MKL's")
def test_a_job_runs_on_one_thread_and_leaves_mkl_as_it_was():
    script = """
import ctypes, torch
from torchmix.parallel import run_jobs
mkl = ctypes.CDLL(torch.__path__[0] + "/lib/libtorch_cpu.so")
state = lambda _: (torch.get_num_threads(), mkl.mkl_serv_get_max_threads(), mkl.mkl_serv_get_dynamic())
before = state(0)
assert dict(run_jobs(state, int, [0], workers=1))[0][:2] == (1, 1) and state(0) == before and before[2]
"""
    assert run_python(script)[0] == 0
