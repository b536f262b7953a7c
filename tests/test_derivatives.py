"""Every public differentiable function, by every tensor that it accepts, in every mode, against finite differences."""

from functools import partial

import numpy as np
import pytest
import torch
from torch.autograd import forward_ad
from torch.func import functional_call, grad, hessian, jacfwd, jacrev, jvp

import torchmix as tm
from tests.helpers import record, relative_error
from torchmix.fitting import refinement

pytestmark = pytest.mark.filterwarnings("error:refine found no")
RADAR = ("tx_positions", "rx_positions", "code", "rx_phases")
SCENE = ("angle", "doppler", "amplitude")
ADC = ("thresholds", "step", "full_scale")
CAPTURE = (*RADAR, "samples", "thresholds", "step", "rx_scales")
GRID = tm.Grid.even_in_sine(6, 8)


class Setup:
    """Small even arrays, whose baselines repeat, with one-bit ADCs or with every other kind."""

    def __init__(self, kind):
        self.is_raw, self.is_plain = kind in ("pmcw", "fmcw"), kind == "one-bit"
        self.timing = {"sample_rate_hz": 1e8, "pulse_interval_s": 1e-7} if self.is_raw else {}
        self.timing |= {"chirp_slope_hz_per_s": 1e15, "samples_per_pulse": 7} if kind == "fmcw" else {}
        self.mask = torch.tensor([True, False, False]) if self.is_plain else tm.switching_schedule(3, 8)
        self.valid = None if self.is_plain else torch.arange(24).view(3, 8) != 10
        real = {
            "tx_positions": [0, 1.5],
            "rx_positions": [0, 0.5, 1],
            "rx_phases": [0, 0, 0],
            "angle": [0.3, -0.5],
            "doppler": [0.7, -2],
            "noise_std": 0.3,
            "rx_scales": [1, 1, 1],
            "weights": 0.2 + 0.5 * self.mask,
            "power": 2,
            **({} if self.is_plain else {"step": 0.9, "full_scale": 1.8}),
            **({"range_m": [2.1, 6.7]} if self.is_raw else {}),
            **({"waveform": tm.fast_time_code("m-sequence", 7)} if kind == "pmcw" else {}),
        }
        self.values = {name: torch.as_tensor(value).double() for name, value in real.items()}
        self.values |= {"code": tm.slow_time_code("complex", 2, 8), "amplitude": torch.tensor([1, 0.6j]).cdouble()}
        self.values |= {"tx_gains": torch.ones(2).cdouble(), "rx_gains": torch.ones(3).cdouble()}
        self.values["thresholds"] = tm.level_thresholds(self.radar(self.values), 1.0)
        self.values["samples"] = self.simulated(self.values).samples
        self.net = None if self.is_raw else tm.UnrolledMLIKES(self.radar(self.values), GRID, 2, 2, learnable=True)
        self.values |= {} if self.is_raw else {name: x.detach() for name, x in self.net.named_parameters()}

    def radar(self, v):
        return tm.Radar(**{name: v[name] for name in (*RADAR, "waveform") if name in v}, **self.timing)

    def scene(self, v):
        return tm.Scene(*(v[name] for name in SCENE), v.get("range_m"))

    def adc(self, v, mask=None):
        settings = {name: v.get(name) for name in ADC} | {"bits": 1 if self.is_plain else 2, "valid": self.valid}
        return tm.MixedQuantizer(self.mask if mask is None else mask, **settings)

    def simulated(self, v):
        return tm.simulate(self.radar(v), self.scene(v), self.adc(v), v["noise_std"])

    def precise(self, samples):
        return samples[self.mask]

    def capture(self, v):
        """Only its values move: cells have no derivative."""
        fixed, mask = self.values["samples"].to(v["samples"]), self.mask.view(3, -1, *[1] * self.is_raw)
        samples, parts = torch.view_as_real(v["samples"]), torch.view_as_real(fixed)
        samples = torch.view_as_complex(torch.where(mask[..., None] & (parts.abs() < 1.79), samples, parts))
        return tm.Capture(self.radar(v), samples, **self.adc(v).description(), rx_scales=v["rx_scales"])

    def network(self, v):
        self.net.radar = self.radar(v)
        image = functional_call(self.net, {name: v[name] for name in PARAMETERS}, self.capture(v))
        return image.amplitude, image.noise, image.power_db

    def bound(self, v):
        bound = tm.crb(self.radar(v), self.scene(v), self.adc(v, v["weights"]), v["noise_std"])
        return [x for name, x in vars(bound).items() if name.endswith(("std", "matrix")) and x is not None]


PARAMETERS = ("log_start", *(f"layers.{k}.{name}" for k in (0, 1) for name in ("extra_momentum", "log_weight_scale")))
SCENE_AND_RADAR = (*RADAR, "waveform", *SCENE, "range_m")
BOUND = (*SCENE_AND_RADAR, *ADC, "weights", "noise_std")
FUNCTIONS = {  # name: the outputs, and the tensors that they depend on
    "Scene.echo": (lambda s, v: [s.scene(v).echo(s.radar(v))], SCENE_AND_RADAR),
    "level_thresholds": (lambda s, v: [tm.level_thresholds(s.radar(v), v["power"])], ("power",)),
    "simulate": (lambda s, v: [s.precise(s.simulated(v).samples)], (*SCENE_AND_RADAR, "noise_std", "full_scale")),
    "quantize": (
        lambda s, v: [s.precise(tm.quantize(tm.Capture(s.radar(v), 1.3 * v["samples"]), s.adc(v)).samples)],
        ("samples", "full_scale"),
    ),
    "matched_filter": (lambda s, v: [tm.matched_filter(s.capture(v), GRID).amplitude], CAPTURE),
    "Calibration.apply": (
        lambda s, v: [
            tm.matched_filter(tm.Calibration(v["tx_gains"], v["rx_gains"]).apply(s.capture(v)), GRID).amplitude
        ],
        ("tx_gains", "rx_gains"),
    ),
    "UnrolledMLIKES": (Setup.network, (*CAPTURE, *PARAMETERS)),
    "fisher_information": (
        lambda s, v: [tm.fisher_information(s.radar(v), s.scene(v), s.adc(v, v["weights"]), v["noise_std"], True)],
        BOUND,
    ),
    "crb": (Setup.bound, BOUND),
    "refine": (lambda s, v: vars(tm.refine(s.capture(v), s.scene(s.values))).values(), (*CAPTURE, "waveform")),
}
FOR_BINS = ("matched_filter", "Calibration.apply", "UnrolledMLIKES")
CASES = [
    (name, kind)
    for name in FUNCTIONS
    for kind in ("one-bit", "other ADCs", "pmcw", "fmcw")
    if name not in FOR_BINS or not kind.endswith("cw")
]


def scalar_function(name, kind, dtype=torch.float64):
    """Of one real number for each tensor, which moves it in a random direction. Also gives their origin."""
    setup, (function, names) = Setup(kind), FUNCTIONS[name]
    names = [name for name in names if name in setup.values]
    values = {name: x.to(dtype.to_complex() if x.is_complex() else dtype) for name, x in setup.values.items()}

    def random_like(x, seed):
        real, imag = np.random.default_rng(seed).normal(size=(2, *x.shape))
        return torch.tensor(real + 1j * imag if x.is_complex() else real, dtype=x.dtype)

    directions = [0.1 * random_like(values[name], seed) for seed, name in enumerate(names)]

    def scalar(steps):
        moved = {name: values[name] + step * d for name, step, d in zip(names, steps.unbind(), directions, strict=True)}
        return sum((x * random_like(x, 99)).real.sum() for x in function(setup, values | moved))

    return scalar, torch.zeros(len(names), dtype=dtype)


def backward(scalar, x, create_graph=False):
    x = x if x.requires_grad else x.clone().requires_grad_()
    return torch.autograd.grad(scalar(x) + 0 * x.square().sum(), x, create_graph=create_graph)[0]


def dual(function, x, direction):
    with forward_ad.dual_level():
        return forward_ad.unpack_dual(function(forward_ad.make_dual(x, direction))).tangent


def difference(function, x, direction):
    return (function(x + 1e-5 * direction) - function(x - 1e-5 * direction)) / 2e-5


def agree(actual, expected, tolerance=2e-5):
    return torch.allclose(actual, expected, rtol=tolerance, atol=1e-2 * tolerance * expected.abs().max().item() + 1e-9)


@pytest.fixture(autouse=True, scope="module")
def quick_shapes():
    """A constant's tangent has only a shape, which PyTorch works out in Python, in half of the forward mode's time."""

    def broadcast(a, b, **_):
        return torch.empty(np.broadcast_shapes(np.shape(a), np.shape(b)), dtype=torch.result_type(a, b), device="meta")

    kernels = torch.library.Library("aten", "IMPL", "Meta")  # in force until it is deleted
    for name in ("add.Tensor", "mul.Tensor"):
        kernels.impl(name, broadcast, allow_override=True)
    yield


@pytest.mark.parametrize(("name", "kind"), CASES)
def test_first_and_second_derivatives_are_exact(name, kind, monkeypatch):
    scalar, x = scalar_function(name, kind)
    v = torch.linspace(1, 2, len(x), dtype=x.dtype)
    slope = torch.stack([difference(scalar, x, unit) for unit in torch.eye(len(x), dtype=x.dtype)])
    bend = difference(lambda y: backward(scalar, y), x, v)
    assert slope.abs().min() > 0
    draws_noise = name in ("simulate", "level_thresholds")
    forward = partial(jacfwd, randomness="same" if draws_noise else "error")
    modes = {
        "backward": (lambda: backward(scalar, x), slope),
        "grad": (lambda: grad(scalar)(x), slope),
        "jacrev": (lambda: jacrev(scalar)(x), slope),
        "jacfwd": (lambda: forward(scalar)(x), slope),
        "dual numbers": (lambda: dual(scalar, x, v), slope @ v),
        "dual numbers under no_grad": (torch.no_grad()(lambda: dual(scalar, x, v)), slope @ v),
        "backward twice": (lambda: backward(lambda y: backward(scalar, y, True) @ v, x), bend),
        "hessian": (lambda: (forward(jacrev(scalar)) if draws_noise else hessian(scalar))(x) @ v, bend),
        "grad of jvp": (lambda: grad(lambda y: jvp(scalar, (y,), (v,))[1])(x), bend),
        "jvp of jvp": (lambda: jvp(lambda y: jvp(scalar, (y,), (v,))[1], (x,), (v,))[1], bend @ v),
    }
    results = {mode: modes[mode][0]() for mode in ("grad", "dual numbers")}
    if name == "refine" and kind != "one-bit":  # every mode would polish the same fit, on detached values
        polished, polish = [], refinement._polish
        monkeypatch.setattr(refinement, "_polish", lambda *args: polished.append(polish(*args)) or polished[0])
        scalar(x)
        monkeypatch.setattr(refinement, "_polish", lambda *_: polished[0])
    results |= {mode: compute() for mode, (compute, _) in modes.items() if mode not in results}
    assert [mode for mode, (_, expected) in modes.items() if not agree(results[mode], expected)] == []


@pytest.mark.parametrize(("name", "kind"), CASES)
def test_autocast_changes_no_value_and_no_gradient(name, kind):
    scalar, x = scalar_function(name, kind, torch.float32)
    with torch.autocast("cpu", torch.bfloat16):
        value, slope = scalar(x), backward(scalar, x)
    assert torch.equal(value, scalar(x)) and torch.equal(slope, backward(scalar, x))
    assert agree(slope.double(), backward(*scalar_function(name, kind)), 0.05)


@pytest.mark.parametrize("name", ["UnrolledMLIKES", "refine"])
def test_third_derivatives_are_refused(name):
    scalar, x = scalar_function(name, "one-bit")
    for third in (jacfwd(hessian(scalar)), lambda y: backward(lambda z: hessian(scalar)(z).sum(), y)):
        with pytest.raises(NotImplementedError, match="first and second derivatives only"):
            third(x)


@pytest.mark.parametrize("function", [tm.mlikes, tm.estimate, tm.calibrate, tm.range_bins])
def test_what_has_no_derivative_does_not_pass_for_constant(function):
    setup = Setup("pmcw" if function is tm.range_bins else "one-bit")

    def run(samples):
        function(setup.capture(setup.values | {"samples": samples}))
        return samples.real.sum()

    samples = setup.values["samples"]
    for differentiate in (lambda: grad(run)(samples), lambda: dual(run, samples, samples)):
        with pytest.raises(tm.InputError, match="has no derivatives"):
            differentiate()


@pytest.mark.parametrize("method", ["ml", "mlikes-relax", "fft-cfar"])
def test_estimates_ignore_autocast(method):
    capture = record().to(torch.float32)
    with torch.autocast("cpu", torch.bfloat16):
        found, image = tm.estimate(capture, method), tm.mlikes(capture, outer=20)
    assert found == tm.estimate(capture, method) and found.targets
    assert relative_error(image.amplitude, tm.mlikes(capture, outer=20).amplitude) == 0


@pytest.mark.parametrize("is_trained", [False, True])
def test_loading_a_quantizer_leaves_the_callers_tensors_alone(is_trained):
    given = {"high_precision": [1.0, 0], "thresholds": [[1 + 2j], [3j]], "step": 0.5, "full_scale": 4.0}
    tensors = {name: torch.tensor(value, requires_grad=is_trained) for name, value in given.items()}
    adc = tm.MixedQuantizer(**tensors, bits=2)
    with torch.no_grad():
        tensors["step"] *= 2
    assert adc.step == (1 if is_trained else 0.5)
    adc.load_state_dict({name: torch.ones_like(values) for name, values in adc.state_dict().items()})
    assert {name: x.tolist() for name, x in tensors.items()} == given | {"step": 1.0}
    assert adc.thresholds.tolist() == [[1 + 1j]] * 2
