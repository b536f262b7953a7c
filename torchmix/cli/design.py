"""Train a receiver's thresholds, placement, step or code, and compare the result with the simple rules."""

import sys
from argparse import ArgumentParser, Namespace
from contextlib import redirect_stdout
from dataclasses import asdict
from pathlib import Path
from typing import Any

from torchmix.bounds.ambiguity import alias_warning
from torchmix.cli.console import note, print_table, warn
from torchmix.errors import InputError, resumable
from torchmix.io.atomic import check_outputs, write_json
from torchmix.io.captures import save_design
from torchmix.io.configs import load_config
from torchmix.io.limits import FIRST_VERSION
from torchmix.io.yaml_file import guessed
from torchmix.results.columns import finite_or_none
from torchmix.studies.comparison import Contender, compare_designs

_OUTPUTS = ("design.npz", "design.ckpt", "design.png", "comparison.json", "comparison.png")
_DRAWN = {
    "CRB loss (dB)": "CRB over all-precise (dB)",
    "angle RMSE (deg)": "angle RMSE of those found (deg)",
    "found": "share of targets found",
    "wrong lobe": "share at an alias",
}
_ESTIMATOR_COLUMNS = {
    "angle_rmse_deg": "angle RMSE (deg)",
    "elevation_rmse_deg": "elevation RMSE (deg)",
    "doppler_rmse_rad": "Doppler RMSE (rad)",
    "range_rmse_m": "range RMSE (m)",
    "found": "found",
    "wrong_lobe": "wrong lobe",
    "flagged": "aliases listed",
    "false_per_trial": "false",
}


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "config", type=Path, help="a YAML file with the radar, the ADCs, the scene prior and the design"
    )
    parser.add_argument("--out", type=Path, required=True, metavar="DIR")
    parser.add_argument(
        "--ckpt_path", "--ckpt-path", help="resume from this checkpoint, or from the newest in DIR with 'last'"
    )
    parser.epilog = "Options of Lightning's Trainer are given as --trainer.NAME VALUE, as in --trainer.devices 2."


def run(options: Namespace) -> None:
    with resumable("to go on, run the same command with --ckpt_path last"):
        _design(options)


def _design(options: Namespace) -> None:
    config, out, trainer_options = load_config(options.config), options.out, _trainer_options(options.extra)
    check_outputs([out / name for name in _OUTPUTS], [options.config])
    try:
        from torchmix.studies.training import train_design
    except ImportError as error:
        raise InputError(str(error)) from error
    from torchmix.plots.designs import design_figure
    from torchmix.plots.figures import save_figure

    with redirect_stdout(sys.stderr):
        trained = train_design(config, out, trainer_options, options.ckpt_path)
    if trained is None:
        return
    module, step = trained
    if step < module.hparams["steps"]:
        warn(f"training stopped at step {step} of {module.hparams['steps']}; --ckpt_path last goes on")
    radar, adc, objective = module.radar, module.quantizer(), module.hparams["objective"]
    save_design(out / "design.npz", radar, adc)
    save_figure(out / "design.png", design_figure(radar, adc))
    trials = config.design.get("comparison_trials", 20 if radar.is_raw else 200)
    recoded = None if module.code_phases is None else radar
    _report(out, compare_designs(config.scenario, adc, trials, True, objective, recoded, module.following))
    if module.spread is not None and module.following is not None:
        note(f"the spread is {module.following.spread:.3g}; to use it, set adc.following.spread in the config")
    if adc.step is not None:
        note(f"the step is {float(adc.step):.4g}; it started at {module.hparams['step']:.4g}")
    note(f"wrote {', '.join(_OUTPUTS)} in {out}")
    if warning := alias_warning(radar, adc.high_precision):
        warn(warning)


def _trainer_options(words: list[str]) -> dict[str, Any]:
    words = [piece for word in words for piece in (word.split("=", 1) if word.startswith("--") else [word])]
    names, values = words[::2], words[1::2]
    if len(names) != len(values) or not all(name.startswith("--trainer.") for name in names):
        raise InputError(f"cannot read {' '.join(words)!r}; trainer options look like --trainer.max_steps 500")
    return {name.removeprefix("--trainer."): guessed(value) for name, value in zip(names, values, strict=True)}


def _report(out: Path, contenders: list[Contender]) -> None:
    from torchmix.plots.designs import comparison_figure
    from torchmix.plots.figures import save_figure

    records = [
        asdict(c) | {"estimator": {key: finite_or_none(x) for key, x in c.estimator.items()}} for c in contenders
    ]
    write_json(out / "comparison.json", {"format_version": FIRST_VERSION, "designs": records})
    columns = {"CRB loss (dB)": [contender.loss_db for contender in contenders]}
    if with_lobes := [c.lobes_loss_db for c in contenders if c.lobes_loss_db is not None]:
        columns["with lobes (dB)"] = with_lobes
    columns |= {
        label: [contender.estimator[key] for contender in contenders]
        for key, label in _ESTIMATOR_COLUMNS.items()
        if key in contenders[0].estimator
    }
    drawn = {label: columns[column] for column, label in _DRAWN.items()}
    save_figure(out / "comparison.png", comparison_figure([contender.name for contender in contenders], drawn))
    placements = ["switched" if c.switched else " ".join(map(str, c.precise_receivers)) for c in contenders]
    rows = (
        [contender.name, placements[row], *(f"{x[row]:.3g}" for x in columns.values())]
        for row, contender in enumerate(contenders)
    )
    print_table(["design", "precise", *columns], rows, left=[0, 1])
