"""Print the Cramér-Rao bound for a scene and an ADC layout."""

from argparse import ArgumentParser, Namespace

import torch

from torchmix.bounds.cramer_rao import crb
from torchmix.bounds.fisher import BOUND_KINDS
from torchmix.cli.console import print_json, print_table, warn
from torchmix.cli.options import add_config_options, read_config
from torchmix.io.limits import FIRST_VERSION
from torchmix.results.columns import finite_or_none

_COLUMNS = {
    "range_m": "range (m)",
    "angle_deg": "angle (deg)",
    "elevation_deg": "elevation (deg)",
    "doppler_rad": "Doppler (rad)",
    "power_db": "power (dB)",
    "range_std_m": "range std (m)",
    "angle_std_deg": "angle std (deg)",
    "elevation_std_deg": "elevation std (deg)",
    "doppler_std_rad": "Doppler std (rad)",
    "velocity_std_mps": "speed std (m/s)",
    "real_std": "real std",
    "imag_std": "imag std",
}


def add_arguments(parser: ArgumentParser) -> None:
    add_config_options(parser)
    parser.add_argument("--known-noise", action="store_true", help="take the noise level as known")
    parser.add_argument("--bound", choices=BOUND_KINDS, default="exact", help="or the paper's bounds on the CRB")
    parser.add_argument("--json", action="store_true", help="print JSON in place of the table")


def run(options: Namespace) -> None:
    scenario = read_config(options).scenario
    capture = scenario.trial(0)
    radar, scene = capture.radar, capture.truth
    assert scene is not None
    bound = crb(
        radar,
        scene,
        capture.quantizer(),
        capture.noise_std,
        options.known_noise,
        bound=options.bound,
        propagation=scenario.propagation,
    )
    values = (
        *(
            scene.range_m if radar.is_raw else None,
            scene.angle.rad2deg(),
            None if scene.elevation is None else scene.elevation.rad2deg(),
            scene.doppler,
            20 * scene.amplitude.abs().log10(),
        ),
        *(
            bound.range_std,
            bound.angle_std.rad2deg(),
            None if bound.elevation_std is None else bound.elevation_std.rad2deg(),
            bound.doppler_std,
            radar.velocity(radar.doppler_sign * bound.doppler_std),
            bound.real_std,
            bound.imag_std,
        ),
    )
    columns = {key: column for key, column in zip(_COLUMNS, values, strict=True) if column is not None}
    rows = torch.stack(list(columns.values()), -1).tolist()
    if options.json:
        targets = [dict(zip(columns, map(finite_or_none, row), strict=True)) for row in rows]
        print_json(
            {
                "format_version": FIRST_VERSION,
                "singular": bool(bound.singular),
                "targets": targets,
                "warnings": bound.warnings,
            }
        )
    else:
        mask = capture.high_precision
        precise = f"precise receivers {mask.nonzero()[:, 0].tolist()}" if mask.ndim == 1 else "switched precise ADCs"
        print(
            f"{radar}, {precise}{f', {capture.bits} bits elsewhere' * (capture.bits > 1)}: root CRB ({options.bound})"
        )
        cells = ([f"{value:z.4g}".replace("inf", "undetermined") for value in row] for row in rows)
        print_table([_COLUMNS[key] for key in columns], cells)
    for warning in bound.warnings:
        warn(warning)
