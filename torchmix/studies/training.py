"""Training a design from a config, with Lightning's trainer, logs and checkpoints."""

import math
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from torch.utils.data import DataLoader

from torchmix.design.dataset import Batch, SceneDataset
from torchmix.design.module import ReceiverDesign
from torchmix.design.objective import FAST_SAMPLES
from torchmix.errors import MAX_MEMORY_GB, InputError, require_memory
from torchmix.io.configs import Config
from torchmix.receiver.quantizer import ADC_FIELDS
from torchmix.scenes.scenario import Scenario
from torchmix.studies.comparison import FreshScenes, scenes_at_once

# isort: split
# After ReceiverDesign, whose import says what to install if Lightning is missing.
from lightning.pytorch import Trainer

from torchmix.studies.checkpoints import FINISHED, Keeper, checkpoint_to_resume
from torchmix.studies.trainer import OPTION_ERRORS, make_trainer


def train_design(
    config: Config, out: Path, options: dict[str, Any], ckpt_path: str | None
) -> tuple[ReceiverDesign, int] | None:
    """The design and the step at which it stopped, or None in all but the first of several processes.

    Args:
        options: for the trainer, in place of the config's.
        ckpt_path: a checkpoint to resume from, or "last".
    """
    scenario, settings = config.scenario, dict(config.design)
    radar, prior = scenario.radar, scenario.prior
    batch_size, scenes = settings.pop("batch_size", scenes_at_once(radar)), settings.pop("scenes", 16384)
    settings.pop("comparison_trials", None)
    module = _module(scenario, settings, batch_size)
    resume = None if ckpt_path is None else checkpoint_to_resume(ckpt_path, out, module)
    keeper, options = Keeper(out), config.trainer | options
    trainer = make_trainer(out, {"max_steps": module.hparams["steps"]} | options, keeper)
    training = _BatchOfEachStep(SceneDataset(prior, radar, scenes, scenario.seed), batch_size, trainer)
    validation = DataLoader(SceneDataset(prior, radar, 8 * scenes_at_once(radar), scenario.seed + 3), batch_size)
    with warnings.catch_warnings(), keeper.guarding(trainer):
        warnings.filterwarnings("ignore", ".*(does not have many workers|LeafSpec|dirpath has changed)")
        warnings.filterwarnings("ignore", "(?s).*(callbacks used to create the checkpoint|than the logging interval)")
        try:
            trainer.fit(module, training, validation, ckpt_path=resume, weights_only=True)
        except OPTION_ERRORS as error:
            if keeper.has_started or not options:
                raise
            raise InputError(f"trainer options: {error}") from error
    if not trainer.is_global_zero:
        return None
    return module, torch.load(out / FINISHED, map_location="cpu", weights_only=True)["global_step"]


def _module(scenario: Scenario, settings: dict[str, Any], batch_size: int) -> ReceiverDesign:
    radar, prior = scenario.radar, scenario.prior
    if not prior.noise_std > 0 or not prior.count:
        raise InputError("a design needs at least one target and a positive noise_std")
    rows = (5 * FAST_SAMPLES if radar.is_raw else 4) * prior.count * radar.receivers * radar.pulses
    kept = 16 if settings.get("objective") == "lobes" or scenario.adc.high_precision.ndim == 2 else 6
    kept += 16 * len(scenario.adc.following.settings()["updates"]) if scenario.adc.following else 0
    size = 16 * rows * kept * max(batch_size, scenes_at_once(radar))
    require_memory("a batch of scenes", size, MAX_MEMORY_GB, "lower design.batch_size or the number of targets")
    rms = FreshScenes(scenario, 3).power() ** 0.5
    defaults = {name: getattr(scenario.adc, name) for name in (*ADC_FIELDS, "following")}
    defaults |= {"signal_rms": rms, "anneal": max(1.0, rms / prior.noise_std), "seed": scenario.seed}
    return ReceiverDesign(radar, **defaults | settings)


class _BatchOfEachStep:
    """A loader whose place follows from the trainer's step, so that a run resumes exactly, in mid-epoch too."""

    def __init__(self, scenes: SceneDataset, batch_size: int, trainer: Trainer) -> None:
        self._scenes, self._size, self._trainer = scenes, batch_size, trainer

    def __len__(self) -> int:
        return math.ceil(len(self._scenes) / (self._size * self._trainer.world_size))

    def __iter__(self) -> Iterator[Batch]:
        trainer, step, accumulated = self._trainer, -1, 0
        for _ in range(len(self)):
            step, accumulated = trainer.global_step, accumulated + 1 if trainer.global_step == step else 0
            number = (step * trainer.accumulate_grad_batches + accumulated) % len(self)
            first = (number * trainer.world_size + trainer.global_rank) * self._size % len(self._scenes)
            yield {key: values[first : first + self._size] for key, values in self._scenes.batch.items()}

    def state_dict(self) -> dict[str, Any]:
        """Tells Lightning that this loader can resume."""
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """The step is all the state there is."""
