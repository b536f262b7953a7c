"""Lightning's Trainer from options that a user typed."""

import inspect
import logging
import sys
from pathlib import Path
from typing import Any

import torch
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint, TQDMProgressBar
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger

from torchmix.errors import InputError
from torchmix.io.limits import closest

OPTION_ERRORS = (MisconfigurationException, ValueError, TypeError, ImportError, AttributeError)
_CHECKPOINT_STEPS = 100
_LOGGERS = {True: CSVLogger, "csv": CSVLogger, "tensorboard": TensorBoardLogger}


def make_trainer(out: Path, options: dict[str, Any], keeper: Callback) -> Trainer:
    known = inspect.signature(Trainer).parameters
    for key in (key for key in options if key not in known):
        meant = closest(key, known)
        raise InputError(f"Lightning's Trainer has no option {key!r}" + (f"; did you mean {meant!r}?" if meant else ""))
    if fixed := {"callbacks", "plugins", "default_root_dir"} & set(options):
        raise InputError(f"trainer.{fixed.pop()} cannot be set here; use ReceiverDesign in a script of your own")
    options = {key: None if str(value).lower() in ("none", "null") else value for key, value in options.items()}
    logger, callbacks = options.pop("logger", True), [keeper]
    if logger not in (None, False, *_LOGGERS):
        raise InputError(f"trainer.logger must be csv, tensorboard or false, not {logger!r}")
    if options.get("enable_progress_bar", True):
        options["enable_progress_bar"] = sys.stderr.isatty()
        callbacks.append(TQDMProgressBar(refresh_rate=20) if sys.stderr.isatty() else _ProgressLines())
    if options.get("enable_checkpointing", True):
        callbacks.append(ModelCheckpoint(every_n_train_steps=_CHECKPOINT_STEPS, save_last=True, save_on_exception=True))
    defaults: dict[str, Any] = {
        # Never MPS, whose complex algebra has failed silently.
        "accelerator": "cuda" if torch.cuda.is_available() else "cpu",
        "devices": 1,
        "precision": "64-true",
        "log_every_n_steps": 10,
        "enable_model_summary": False,
        "num_sanity_val_steps": 0,
    }
    if isinstance(options.get("val_check_interval"), int):  # it then counts steps across epochs
        defaults["check_val_every_n_epoch"] = None
    logging.getLogger("lightning.pytorch.utilities.rank_zero").addFilter(_is_no_advert)
    try:
        logs = _LOGGERS[logger](out) if logger else False
        return Trainer(default_root_dir=out, callbacks=callbacks, logger=logs, **defaults | options)
    except (*OPTION_ERRORS, RuntimeError) as error:
        raise InputError(f"trainer options: {error}") from error


def _is_no_advert(record: logging.LogRecord) -> bool:
    return "Tip: " not in record.getMessage()


class _ProgressLines(Callback):
    """Ten lines for a log file, in place of a bar's every redraw."""

    def on_train_batch_end(self, trainer: Trainer, module: LightningModule, outputs: Any, *_: Any) -> None:
        steps = module.hparams["steps"]
        if trainer.is_global_zero and trainer.global_step % max(steps // 10, 1) == 0:
            print(f"step {trainer.global_step} of {steps}: loss {outputs['loss']:.2f} dB", file=sys.stderr, flush=True)
