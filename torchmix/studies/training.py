"""Training a design from a config, with Lightning's trainer, logs and checkpoints."""

import inspect
import pickle
import warnings
from pathlib import Path
from typing import Any

import torch
from torch.utils.data import DataLoader

from torchmix.design.dataset import SceneDataset
from torchmix.design.module import ReceiverDesign
from torchmix.errors import MAX_MEMORY_GB, InputError, require_memory
from torchmix.io.configs import Config
from torchmix.io.limits import closest
from torchmix.model.radar import require_range_bins
from torchmix.studies.comparison import FreshScenes

# isort: split
# After ReceiverDesign, whose import says what to install if Lightning is missing.
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint, TQDMProgressBar
from lightning.pytorch.loggers import CSVLogger

_CHECKPOINT_STEPS = 100


def train_design(
    config: Config, out: Path, options: dict[str, Any], ckpt_path: str | None
) -> tuple[ReceiverDesign, Trainer]:
    """`options` override the config's trainer section. `ckpt_path` is a checkpoint to resume from, or "last"."""
    scenario, settings = config.scenario, dict(config.design)
    radar, prior = scenario.radar, scenario.prior
    if not prior.noise_std > 0 or not prior.count:
        raise InputError("a design needs at least one target and a positive noise_std")
    require_range_bins(radar, "design")
    adc = scenario.adc
    if adc.high_precision.ndim > 1 or adc.bits > 1 or adc.full_scale is not None or adc.valid is not None:
        raise InputError("design trains fixed precise ADCs beside one-bit ones, with no clipping or missing samples")
    batch_size, scenes = settings.pop("batch_size", 32), settings.pop("scenes", 16384)
    settings.pop("comparison_trials", None)
    size = 6 * 16 * max(batch_size, 32) * 4 * prior.count * radar.receivers * radar.pulses
    require_memory("a batch of scenes", size, MAX_MEMORY_GB, "lower design.batch_size or the number of targets")
    rms = FreshScenes(scenario, 3).power() ** 0.5
    defaults = {"anneal": max(1.0, rms / prior.noise_std), "thresholds": scenario.adc.thresholds, "seed": scenario.seed}
    module = ReceiverDesign(radar, scenario.adc.high_precision, rms, **defaults | settings)
    resume = None if ckpt_path is None else _checkpoint(ckpt_path, out, module)
    trainer = _trainer(out, {"max_steps": module.hparams["steps"]} | config.trainer | options)
    training = DataLoader(SceneDataset(prior, radar, scenes, scenario.seed), batch_size)
    validation = DataLoader(SceneDataset(prior, radar, 256, scenario.seed + 3), batch_size)
    with warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", ".*(does not have many workers|LeafSpec|ended before the epoch ended|dirpath has changed)"
        )
        trainer.fit(module, training, validation, ckpt_path=resume, weights_only=True)
    # Callbacks' state holds absolute paths, which do not belong in a file to pass on.
    trainer.callbacks = []  # type: ignore[attr-defined]
    trainer.save_checkpoint(out / "design.ckpt", weights_only=False)  # with the optimizer, so that training can go on
    return module, trainer


def _trainer(out: Path, options: dict[str, Any]) -> Trainer:
    known = inspect.signature(Trainer).parameters
    for key in (key for key in options if key not in known):
        meant = closest(key, known)
        raise InputError(f"Lightning's Trainer has no option {key!r}" + (f"; did you mean {meant!r}?" if meant else ""))
    if fixed := {"callbacks", "plugins", "default_root_dir"} & set(options):
        raise InputError(f"trainer.{fixed.pop()} cannot be set here; use ReceiverDesign in a script of your own")
    callbacks: list[Any] = [TQDMProgressBar(refresh_rate=20)] if options.get("enable_progress_bar", True) else []
    if options.get("enable_checkpointing", True):
        callbacks.append(ModelCheckpoint(every_n_train_steps=_CHECKPOINT_STEPS, save_last=True, save_on_exception=True))
    defaults: dict[str, Any] = {
        # Never MPS, whose complex algebra has failed silently.
        "accelerator": "cuda" if torch.cuda.is_available() else "cpu",
        "devices": 1,
        "precision": "64-true",
        "logger": CSVLogger(out),
        "log_every_n_steps": 10,
        "enable_model_summary": False,
        "num_sanity_val_steps": 0,
    }
    try:
        return Trainer(default_root_dir=out, callbacks=callbacks, **defaults | options)
    except (MisconfigurationException, ValueError, TypeError) as error:
        raise InputError(f"trainer options: {error}") from error


def _checkpoint(ckpt_path: str, out: Path, module: ReceiverDesign) -> Path:
    path = Path(ckpt_path)
    if ckpt_path == "last":
        found = sorted(out.rglob("*.ckpt"), key=lambda file: file.stat().st_mtime_ns)
        if not found:
            raise InputError(f"{out} holds no checkpoint to resume from")
        path = found[-1]
    try:
        stored = torch.load(path, map_location="cpu", weights_only=True)["hyper_parameters"]
        differing = [key for key, value in module.hparams.items() if key != "steps" and not _same(value, stored[key])]
    except (OSError, RuntimeError, KeyError, TypeError, IndexError, EOFError, pickle.UnpicklingError) as error:
        raise InputError(f"{path} is missing, or is not a design checkpoint of tensors and plain values") from error
    if differing:
        raise InputError(f"{path} was trained with another config: {', '.join(differing)} differ")
    return path


def _same(value: Any, stored: Any) -> bool:
    try:
        if isinstance(value, dict):
            return all(_same(item, stored[key]) for key, item in value.items())
        if not isinstance(value, str):
            torch.testing.assert_close(value, stored)
    except AssertionError:
        return False
    return not isinstance(value, str) or value == stored
