"""Keeping a training run when it ends or is told to, and finding it again."""

import inspect
import multiprocessing
import os
import pickle
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer

from torchmix.errors import InputError, Terminated

FINISHED, INTERRUPTED = "design.ckpt", "interrupted.ckpt"
_SIGNALS = (signal.SIGINT, signal.SIGTERM)


class Keeper(Callback):
    """Writes the last checkpoint from within the training process, which need not be the one that was started.

    On SIGINT or SIGTERM all processes finish their step and stop. Lightning by itself would break off within a step,
    and exit with a status that hides the signal.
    """

    def __init__(self, out: Path) -> None:
        self._out, self._signal, self._is_last, self.has_started = out, 0, False, False

    @contextmanager
    def guarding(self) -> Iterator[None]:
        """Around `Trainer.fit`. Raises the interrupt once the run has been kept."""
        handlers = {number: signal.getsignal(number) for number in _SIGNALS}
        self._listen()
        try:
            yield
        except Exception:
            if not self._signal:  # else a new process got it before it could listen
                raise
        finally:
            self._install(handlers)
        if self._signal:
            raise KeyboardInterrupt if self._signal == signal.SIGINT else Terminated

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        self._listen()  # Lightning has put in its own handler

    def on_train_batch_start(self, *_: Any) -> None:
        self.has_started = True

    def on_train_batch_end(self, trainer: Trainer, module: LightningModule, *_: Any) -> None:
        if number := int(trainer.strategy.all_gather(torch.tensor(self._signal, device=module.device)).max()):
            self._signal, trainer.should_stop, trainer.fit_loop.min_epochs = number, True, 0
            trainer.fit_loop.epoch_loop.min_steps = None

    def on_fit_end(self, trainer: Trainer, module: LightningModule) -> None:
        self._is_last, is_interrupted = True, trainer.strategy.broadcast(bool(self._signal))
        # With the optimizer, so that training can go on.
        trainer.save_checkpoint(self._out / (INTERRUPTED if is_interrupted else FINISHED), weights_only=False)
        if trainer.is_global_zero and not is_interrupted:
            (self._out / INTERRUPTED).unlink(missing_ok=True)
        if is_interrupted and (parent := multiprocessing.parent_process()) and parent.pid and trainer.is_global_zero:
            os.kill(parent.pid, self._signal)  # the one that reports to the user may not have had it

    def on_save_checkpoint(self, trainer: Trainer, module: LightningModule, checkpoint: dict[str, Any]) -> None:
        if self._is_last:  # their state holds absolute paths, which do not belong in a file to pass on
            checkpoint["callbacks"] = {}

    def _listen(self) -> None:
        self._install(dict.fromkeys(_SIGNALS, self._note))

    def _note(self, number: int, frame: object) -> None:
        is_first, self._signal = not self._signal, self._signal or number
        for child in multiprocessing.active_children() if is_first else ():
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
