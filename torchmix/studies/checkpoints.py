"""Keeping a training run when it ends or is told to, and finding it again."""

import inspect
import math
import multiprocessing
import os
import pickle
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer

from torchmix.errors import InputError, Terminated

FINISHED, INTERRUPTED = "design.ckpt", "interrupted.ckpt"
_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_INSISTING_SECONDS = 2.0  # a later signal breaks off at once; an earlier one is the same, passed on


class Keeper(Callback):
    """Writes the last checkpoint from within the training process, which need not be the one that was started.

    On SIGINT or SIGTERM all processes finish their step and stop. Lightning by itself would break off within a step,
    and exit with a status that hides the signal.
    """

    def __init__(self, out: Path) -> None:
        self._out, self._launcher, self._is_last, self.has_started = out, os.getpid(), False, False
        self._signal, self._signalled_at = 0, math.inf

    @contextmanager
    def guarding(self, trainer: Trainer) -> Iterator[None]:
        """Around `Trainer.fit`. The first process raises the interrupt, once the run has been kept."""
        handlers = {number: signal.getsignal(number) for number in _SIGNALS}
        self._listen()
        try:
            yield
        except (Exception, SystemExit):
            if not self._signal:  # else it came before this could listen
                raise
        finally:
            self._install(handlers)
        if self._signal and trainer.is_global_zero:
            raise KeyboardInterrupt if self._signal == signal.SIGINT else Terminated

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        self._listen()  # Lightning has put in its own handler

    def on_train_batch_start(self, *_: Any) -> None:
        self.has_started = True

    def on_train_batch_end(
        self, trainer: Trainer, module: LightningModule, outputs: Any, batch: Any, index: int
    ) -> None:
        if (index + 1) % trainer.accumulate_grad_batches and not trainer.is_last_batch:
            return
        if number := int(trainer.strategy.all_gather(torch.tensor(self._signal, device=module.device)).max()):
            self._signal, trainer.should_stop, trainer.fit_loop.min_epochs = number, True, 0
            trainer.fit_loop.epoch_loop.min_steps = None

    def on_fit_end(self, trainer: Trainer, module: LightningModule) -> None:
        self._is_last, is_interrupted = True, trainer.strategy.broadcast(bool(self._signal))
        partial = self._out / ".checkpoint.partial"
        trainer.save_checkpoint(partial, weights_only=False)  # with the optimizer, so that training can go on
        if not trainer.is_global_zero:
            return
        partial.replace(self._out / (INTERRUPTED if is_interrupted else FINISHED))
        if not is_interrupted:
            (self._out / INTERRUPTED).unlink(missing_ok=True)
        elif os.getpid() != self._launcher:
            os.kill(self._launcher, self._signal)  # it reports to the user, and may not have had the signal

    def on_save_checkpoint(self, trainer: Trainer, module: LightningModule, checkpoint: dict[str, Any]) -> None:
        if self._is_last:  # their state holds absolute paths, which do not belong in a file to pass on
            checkpoint["callbacks"] = {}

    def _listen(self) -> None:
        self._install(dict.fromkeys(_SIGNALS, self._note))

    def _note(self, number: int, frame: object) -> None:
        if time.monotonic() > self._signalled_at + _INSISTING_SECONDS:
            raise KeyboardInterrupt
        if self._signal:
            return
        self._signal, self._signalled_at = number, time.monotonic()
        for child in multiprocessing.active_children():
            if child.pid and child.name.startswith("SpawnProcess"):
                os.kill(child.pid, number)

    @staticmethod
    def _install(handlers: dict[signal.Signals, Any]) -> None:
        if threading.current_thread() is threading.main_thread():
            for number, handler in handlers.items():
                signal.signal(number, handler or signal.SIG_DFL)


def checkpoint_to_resume(ckpt_path: str, out: Path, module: LightningModule) -> Path:
    """A file, or for "last" the newest in `out`. It must have been trained as `module` is set up."""
    path = Path(ckpt_path)
    if ckpt_path == "last":
        found = sorted(out.rglob("*.ckpt"), key=lambda file: file.stat().st_mtime_ns)
        if not found:
            raise InputError(f"{out} holds no checkpoint to resume from")
        path = found[-1]
    defaults = {key: parameter.default for key, parameter in inspect.signature(type(module)).parameters.items()}
    try:
        stored = defaults | torch.load(path, map_location="cpu", weights_only=True)["hyper_parameters"]
        differing = [key for key, value in module.hparams.items() if key != "steps" and not _same(value, stored[key])]
    except (OSError, RuntimeError, KeyError, TypeError, IndexError, EOFError, pickle.UnpicklingError) as error:
        raise InputError(f"{path} is missing, or is not a design checkpoint of tensors and plain values") from error
    if differing:
        raise InputError(f"{path} was trained with another config: {', '.join(differing)} differ")
    return path


def _same(value: Any, stored: Any) -> bool:
    if isinstance(value, dict):
        return value.keys() == stored.keys() and all(_same(item, stored[key]) for key, item in value.items())
    if isinstance(value, str | list) or isinstance(stored, str | list):
        return value == stored
    try:
        torch.testing.assert_close(value, stored)
    except (AssertionError, TypeError):
        return False
    return True
