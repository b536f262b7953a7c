"""The LightningModule that designs a receiver."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torchmix.choices import learned_parts
from torchmix.design.dataset import Batch, from_batch
from torchmix.design.objective import CrbTrace, mean_loss
from torchmix.design.placement import LearnablePlacement
from torchmix.design.schedule import LearnableThresholds
from torchmix.errors import InputError, require_count
from torchmix.methods.following import Following
from torchmix.model.phases import phasor
from torchmix.model.radar import Radar
from torchmix.model.tensors import broadcasts_to
from torchmix.receiver.quantizer import MixedQuantizer
from torchmix.receiver.thresholds import schedule_shape
from torchmix.scenes.scenario import AdcLayout

try:
    from lightning.pytorch import LightningModule
except ImportError as error:
    raise ImportError(
        'design needs Lightning: pip install lightning (or, in a clone, pip install ".[lightning]")'
    ) from error

_ANNEAL_END, _COMMIT = 0.6, 0.75  # shares of the steps
_COMMIT_BATCHES = 16  # the last ones before it, which judge the placement
_PLACEMENT_RATE, _STEP_RATE, _CODE_RATE = 0.05, 0.02, 0.05  # in logits, nepers and radians


class ReceiverDesign(LightningModule):
    """Minimizes the CRB trace over batches of scenes, such as those of `SceneDataset`.

    Thresholds start as the paper's and the placement as equal weights. The noise is annealed down to its true value
    over the first 60% of the steps, since at high SNR a threshold far from the echo has no gradient. At 75% the
    placement is rounded to a mask.

    Args:
        radar: for range bins or raw frames. A raw frame's thresholds stay constant within each pulse.
        high_precision: (rx,) mask, or (rx, pulse) for switched ADCs. If the placement is learned, only its sum over
            the receivers counts.
        signal_rms: RMS of the unquantized samples. It scales the first thresholds and their learning rate.
        learn: "thresholds", "placement", "step", "code", "spread" or a list of them. "both" is all but the code.
        per: the thresholds vary per "pulse", per "receiver" or "both".
        thresholds: other thresholds to start from, or to keep if they are not learned.
        bits, step, full_scale, valid: as for `MixedQuantizer`. The step is matched to `signal_rms` by default.
        following: a `Following`. The thresholds then open the frame, and its spread can be learned.
        limit, levels: a DAC's largest output and its number of levels; continuous and unlimited by default.
        objective: "weighted", "plain" or "lobes"; see `CrbTrace`.
        steps: the length of the schedule. Give the trainer the same `max_steps`.
        anneal: the noise starts at this multiple of its value. The ratio of `signal_rms` to the noise is a good choice.
        learning_rate: for the thresholds, as a share of `signal_rms`. It falls with the noise, and to zero at the end.
    """

    def __init__(
        self,
        radar: Radar | dict[str, Any],
        high_precision: Any,
        signal_rms: float,
        *,
        learn: str | Sequence[str] = "both",
        per: str = "both",
        thresholds: Any = None,
        bits: int = 1,
        step: Any = None,
        full_scale: Any = None,
        valid: Any = None,
        limit: float | None = None,
        levels: int | None = None,
        objective: str = "weighted",
        steps: int = 1500,
        anneal: float = 1.0,
        learning_rate: float = 0.1,
        seed: int = 0,
        following: Following | dict[str, Any] | None = None,
    ) -> None:
        super().__init__()
        parts = learned_parts(learn, bits, following is not None)
        self._following = Following(**following) if isinstance(following, dict) else following
        if not (signal_rms > 0 and learning_rate > 0 and anneal >= 1):
            raise InputError("signal_rms and learning_rate must be positive, and anneal at least 1")
        require_count("steps", steps)
        self._radar = Radar(**radar) if isinstance(radar, dict) else radar
        first_per = "receiver" if per == "receiver" else "pulse"
        layout = AdcLayout(
            high_precision, thresholds, first_per, bits=bits, step=step, full_scale=full_scale, valid=valid
        )
        start = layout.quantizer(self._radar, torch.tensor(float(signal_rms) ** 2, dtype=torch.float64), seed)
        start.require_fit(self._radar.sample_shape, self._radar.is_raw)
        shape = (*schedule_shape(self._radar, per if "thresholds" in parts else "both"), *[1] * self._radar.is_raw)
        if not broadcasts_to(start.thresholds.shape, shape):
            raise InputError(
                f"thresholds of shape {tuple(start.thresholds.shape)} do not fit a schedule of shape {shape}"
            )
        if start.step is not None and start.step.numel() != 1:
            raise InputError(f"a design has one step, but step has shape {tuple(start.step.shape)}")

        # Checkpoints hold tensors and plain values only, so that they load with weights_only.
        radar, high_precision, thresholds = dict(vars(self._radar)), start.high_precision, start.thresholds.detach()
        signal_rms, anneal, learning_rate, steps = float(signal_rms), float(anneal), float(learning_rate), int(steps)
        limit, levels, seed, bits = limit and float(limit), levels and int(levels), int(seed), start.bits
        step, full_scale = (None if x is None else x.item() for x in (start.step, start.full_scale))
        learn, valid = str(learn) if isinstance(learn, str) else list(map(str, learn)), start.valid
        objective, per = str(objective), str(per)
        following = self._following and self._following.settings()
        self.save_hyperparameters(logger=False)

        self.thresholds = LearnableThresholds(thresholds.expand(shape), signal_rms, limit, levels)
        self.thresholds.requires_grad_("thresholds" in parts)
        self.placement = LearnablePlacement(self._radar.receivers, high_precision.sum(0).cpu())
        if "placement" not in parts:
            self.placement.committed.copy_(high_precision)
        self.log_step = nn.Parameter(torch.zeros((), dtype=torch.float64)) if "step" in parts else None
        phases = torch.zeros(self._radar.code.shape, dtype=torch.float64)
        self.code_phases = nn.Parameter(phases) if "code" in parts else None
        # The loss is even in the spread, so it has no gradient at 0.
        spread = torch.tensor((self._following and self._following.spread) or 0.5, dtype=torch.float64)
        self.spread = nn.Parameter(spread) if "spread" in parts else None
        self._last_batches: list[Batch] = []

    @property
    def radar(self) -> Radar:
        """With the code as it stands."""
        return self._radar if self.code_phases is None else self._coded(self.code_phases.detach().cpu())

    @radar.setter
    def radar(self, radar: Radar) -> None:
        self._radar = radar

    @property
    def following(self) -> Following | None:
        """With the spread as it stands, for `simulate` beside `quantizer()`."""
        if self._following is None or self.spread is None:
            return self._following
        return replace(self._following, spread=abs(self.spread.item()))

    @torch.no_grad()
    def quantizer(self) -> MixedQuantizer:
        """The design as it stands, for `simulate`, `quantize`, `crb` and `save_design`."""
        return self._adc(self.placement.rounded()).cpu()

    def setup(self, stage: str) -> None:
        if self.trainer.precision in ("bf16-true", "16-true"):
            raise InputError(f"precision {self.trainer.precision} cannot hold a threshold or a bound; use 64-true")

    def training_step(self, batch: Batch, batch_index: int) -> Tensor:
        steps_to_commit = int(_COMMIT * self.hparams["steps"]) - self.global_step
        if steps_to_commit < _COMMIT_BATCHES and not self.placement.is_committed:
            self._last_batches = [*self._last_batches, batch][-_COMMIT_BATCHES:]
            if steps_to_commit <= 0:
                self._commit_placement()
        noise_scale = self._noise_scale(self.global_step)
        loss = self._trace(batch, self.global_step, noise_scale)(self.placement()[None])[0]
        if not loss.isfinite():
            raise FloatingPointError(f"the loss is not finite at step {self.global_step}; train in 64-true precision")
        self.log_dict({"loss_db": loss, "noise_scale": noise_scale}, prog_bar=True, batch_size=len(batch["angle"]))
        return loss

    def validation_step(self, batch: Batch, batch_index: int, dataloader_idx: int = 0) -> None:
        loss = self._trace(batch, batch_index)(self.placement.rounded()[None])[0]
        self.log("val_loss_db", loss, prog_bar=True, sync_dist=True, batch_size=len(batch["angle"]))

    def optimizer_step(self, *args: Any, **kwargs: Any) -> None:
        super().optimizer_step(*args, **kwargs)
        self.thresholds.project()

    def configure_optimizers(self) -> Any:
        def fade(step: int) -> float:
            left = min(1.0, max(0.0, (1 - step / self.hparams["steps"]) / (1 - _ANNEAL_END)))
            return math.sin(math.pi / 2 * left) ** 2

        def with_the_noise(step: int) -> float:
            return self._noise_scale(step) / self.hparams["anneal"] * fade(step)

        plans = [
            (self.thresholds.parts, self.hparams["learning_rate"], with_the_noise),
            (self.placement.logits, _PLACEMENT_RATE, lambda step: 1.0),
            *([] if self.log_step is None else [(self.log_step, _STEP_RATE, fade)]),
            *([] if self.spread is None else [(self.spread, _STEP_RATE, fade)]),
            *([] if self.code_phases is None else [(self.code_phases, _CODE_RATE, with_the_noise)]),
        ]
        groups = [{"params": [parameter], "lr": rate} for parameter, rate, _ in plans]
        optimizer = torch.optim.Adam(groups, betas=(0.9, 0.99), eps=1e-12)
        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, [factor for _, _, factor in plans])
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["state_dict"]["placement.committed"] = self.placement.committed  # an averaged copy never commits
        checkpoint["last_batches"] = [{key: x.clone() for key, x in batch.items()} for batch in self._last_batches]

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._last_batches = checkpoint.get("last_batches", [])

    def _noise_scale(self, step: int) -> float:
        return self.hparams["anneal"] ** max(0.0, 1 - step / (_ANNEAL_END * self.hparams["steps"]))

    def _coded(self, phases: Tensor) -> Radar:
        return self._radar.with_code(self._radar.code.to(phases.device) * phasor(phases))

    def _adc(self, placement: Tensor) -> MixedQuantizer:
        settings = {key: self.hparams[key] for key in ("bits", "step", "full_scale", "valid")}
        if self.log_step is not None:
            settings["step"] = settings["step"] * self.log_step.exp()
        return MixedQuantizer(placement, self.thresholds(), **settings)

    def _trace(self, batch: Batch, turn: int, noise_scale: float = 1.0) -> CrbTrace:
        draw = from_batch({key: values.to(self.device) for key, values in batch.items()}, self._radar)
        radar, first = (self._radar, None) if self.code_phases is None else (self._coded(self.code_phases), self._radar)
        adc = self._adc(self.placement.committed if self._following is None else self.placement().detach())
        spread = None if self.spread is None else self.spread.abs()
        return CrbTrace(radar, draw, adc, self.hparams["objective"], noise_scale, turn, first, self._following, spread)

    @torch.no_grad()
    def _commit_placement(self) -> None:
        loss = mean_loss([self._trace(batch, turn) for turn, batch in enumerate(self._last_batches)])
        self.placement.committed.copy_(self.trainer.strategy.broadcast(self.placement.best_mask(loss).cpu()))
        self._last_batches = []
