"""One reported point."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Target:
    """
    Attributes:
        angle, angle_std: the azimuth, in radians from broadside. If the array has no extent in x it is NaN, and its
            deviation infinite.
        doppler, doppler_std: radians per pulse; `doppler` lies in [-pi, pi). If no transmitter sends twice it is NaN,
            and its deviation infinite.
        amplitude: in the units of the samples, with its phase at position 0 and the first pulse.
        aliases: other (angle, Doppler) places that the data cannot rule out, likeliest first.
        extended: it stands for more than one point, and its deviations are widened to match.
        velocity_mps: closing speed, if the radar has a carrier and a pulse interval.
        reason: for a suspect, what explains it as well as a target would.
        range_m, range_std_m: from a raw frame, at its middle; else None.
        elevation, elevation_std: radians upwards, from an array with an extent in z; else None.
        elevation_aliases: the elevation of each of the `aliases`, likewise.
        snr_db: after integration, over the noise around it. None in results that were stored without it.
    """

    angle: float
    doppler: float
    amplitude: complex
    angle_std: float
    doppler_std: float
    aliases: tuple[tuple[float, float], ...] = ()
    extended: bool = False
    velocity_mps: float | None = None
    reason: str = ""
    range_m: float | None = None
    range_std_m: float | None = None
    elevation: float | None = None
    elevation_std: float | None = None
    elevation_aliases: tuple[float, ...] = ()
    snr_db: float | None = None

    def position(self, range_m: float) -> tuple[float, float, float]:
        """x along the array, y along broadside and z upwards, at a given range."""
        ground = range_m * math.cos(self.elevation or 0)
        return ground * math.sin(self.angle), ground * math.cos(self.angle), range_m * math.sin(self.elevation or 0)

    @property
    def x_m(self) -> float | None:
        return None if self.range_m is None else self.position(self.range_m)[0]

    @property
    def y_m(self) -> float | None:
        return None if self.range_m is None else self.position(self.range_m)[1]

    @property
    def z_m(self) -> float | None:
        return None if self.range_m is None or self.elevation is None else self.position(self.range_m)[2]

    @property
    def elevation_deg(self) -> float | None:
        return None if self.elevation is None else math.degrees(self.elevation)

    @property
    def angle_deg(self) -> float:
        return math.degrees(self.angle)

    @property
    def power_db(self) -> float:
        """20 log10 |amplitude|."""
        return 20 * math.log10(abs(self.amplitude)) if self.amplitude else -math.inf

    def __repr__(self) -> str:
        parts = [] if self.range_m is None else [f"{self.range_m:.4g} m"]
        parts += [f"{self.angle_deg:.4g} +- {math.degrees(self.angle_std):.1g} deg"]
        parts += [] if self.elevation_deg is None else [f"elevation {self.elevation_deg:.4g} deg"]
        parts += [f"{self.doppler:.4g} rad/pulse" if self.velocity_mps is None else f"{self.velocity_mps:.4g} m/s"]
        doubts = ["extended" * self.extended, f"aliases: {len(self.aliases)}" * bool(self.aliases), self.reason]
        return f"Target({', '.join([*parts, f'{self.power_db:.1f} dB', *filter(None, doubts)])})"
