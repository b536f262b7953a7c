"""The antennas and the slow-time code."""

import math

import torch
from scipy.constants import speed_of_light
from torch import Tensor

from torchmix.errors import InputError
from torchmix.model.codes import slow_time_code
from torchmix.model.tensors import ArrayLike, as_real, as_tensor, require_finite, violated


class Radar:
    """A MIMO radar with linear arrays.

    Args:
        tx_positions: (tx,) wavelengths, in any spacing and order.
        rx_positions: (rx,) wavelengths.
        code: (tx, pulse) slow-time code, real or complex.
        carrier_hz, pulse_interval_s: with both, Dopplers are also given in m/s.
        rx_phases: (rx,) radians that each receiver adds to its signal, known from calibration.
    """

    def __init__(
        self,
        tx_positions: ArrayLike,
        rx_positions: ArrayLike,
        code: ArrayLike,
        *,
        carrier_hz: float | None = None,
        pulse_interval_s: float | None = None,
        rx_phases: ArrayLike | None = None,
    ) -> None:
        self.tx_positions = _vector("tx_positions", tx_positions)
        self.rx_positions = _vector("rx_positions", rx_positions)
        self.code = require_finite("code", as_tensor("code", code))
        self.carrier_hz = _positive("carrier_hz", carrier_hz)
        self.pulse_interval_s = _positive("pulse_interval_s", pulse_interval_s)
        self.rx_phases = torch.zeros_like(self.rx_positions) if rx_phases is None else _vector("rx_phases", rx_phases)
        if self.code.ndim != 2 or len(self.code) != self.transmitters or not self.code.numel():
            raise InputError(
                f"code has shape {tuple(self.code.shape)}, but must be (tx, pulse) "
                f"with the {self.transmitters} transmitters of tx_positions"
            )
        if violated((self.code != 0).any()):
            raise InputError("code is all zero, so nothing is transmitted")
        if len(self.rx_phases) != self.receivers:
            raise InputError(f"rx_phases has {len(self.rx_phases)} entries for {self.receivers} receivers")

    @classmethod
    def paper(cls, seed: int = 0) -> "Radar":
        """Ten transmitters 5 wavelengths apart, ten receivers at half a wavelength, 64 pulses of random signs."""
        steps = torch.arange(10, dtype=torch.float64, device="cpu")
        return cls(5 * steps, steps / 2, slow_time_code("binary", 10, 64, seed=seed))

    @property
    def transmitters(self) -> int:
        return len(self.tx_positions)

    @property
    def receivers(self) -> int:
        return len(self.rx_positions)

    @property
    def pulses(self) -> int:
        return self.code.shape[1]

    @property
    def resolution(self) -> tuple[float, float]:
        """One resolution cell, in sin(angle) and in radians per pulse."""
        aperture = sum(float(x.detach().max() - x.detach().min()) for x in (self.tx_positions, self.rx_positions))
        return 1 / (aperture + 0.5), 2 * math.pi / self.pulses

    def velocity(self, doppler: Tensor) -> Tensor | None:
        """Closing speed in m/s, positive towards the radar; None without the carrier and the pulse interval."""
        if self.carrier_hz is None or self.pulse_interval_s is None:
            return None
        return doppler * speed_of_light / (4 * math.pi * self.carrier_hz * self.pulse_interval_s)

    def __repr__(self) -> str:
        return f"Radar({self.transmitters} transmitters, {self.receivers} receivers, {self.pulses} pulses)"


def require_same_radar(first: Radar, second: Radar, names: str) -> None:
    for field in ("tx_positions", "rx_positions", "code"):
        a, b = (getattr(radar, field).detach().to("cpu", torch.complex128) for radar in (first, second))
        if a.shape != b.shape or not torch.allclose(a, b, atol=1e-5):
            raise InputError(f"{names} are for different radars: their {field} differ")


def _vector(name: str, value: ArrayLike) -> Tensor:
    tensor = torch.atleast_1d(as_real(name, value))
    if tensor.ndim != 1 or not len(tensor):
        raise InputError(f"{name} must be a vector with one entry per antenna, but has shape {tuple(tensor.shape)}")
    return tensor


def _positive(name: str, value: float | None) -> float | None:
    if value is None:
        return None
    if not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be positive and finite, not {value}")
    return float(value)
