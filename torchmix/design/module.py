"""The LightningModule that designs a receiver."""

import math
from itertools import islice
from typing import Any

import torch
from torch import Tensor

from torchmix.choices import LEARNABLE
from torchmix.design.dataset import Batch, from_batch
from torchmix.design.objective import CrbTrace, mean_loss
from torchmix.design.placement import LearnablePlacement, improve_by_swaps
from torchmix.design.schedule import LearnableThresholds
from torchmix.errors import InputError, require_count
from torchmix.model.radar import Radar, require_range_bins
from torchmix.model.tensors import broadcasts_to
from torchmix.receiver.quantizer import MixedQuantizer
from torchmix.receiver.thresholds import level_thresholds, schedule_shape

try:
    from lightning.pytorch import LightningModule
except ImportError as error:
    raise ImportError(
        'design needs Lightning: pip install lightning (or, in a clone, pip install ".[lightning]")'
    ) from error

_ANNEAL_END, _COMMIT = 0.6, 0.75  # shares of the steps
_SWAP_BATCHES = 16
_PLACEMENT_RATE = 0.05


class ReceiverDesign(LightningModule):
    """Minimizes the CRB trace over batches of scenes, such as those of `SceneDataset`.

    Thresholds start as the paper's and the placement as equal weights. The noise is annealed down to its true value
    over the first 60% of the steps, since at high SNR a threshold far from the echo has no gradient. At 75% the
    placement is rounded and improved by swaps.

    Args:
        high_precision: (rx,) mask. The placement if only thresholds are learned; else its sum is the budget.
        signal_rms: RMS of the unquantized samples. It scales the first thresholds and their learning rate.
        learn: "thresholds", "placement" or "both".
        per: the thresholds vary per "pulse", per "receiver" or "both".
        thresholds: other thresholds to start from, or to keep if only the placement is learned.
        limit, levels: a DAC's largest output and its number of levels; continuous and unlimited by default.
        objective: "weighted" or "plain"; see `CrbTrace`.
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
        learn: str = "both",
        per: str = "both",
        thresholds: Any = None,
        limit: float | None = None,
        levels: int | None = None,
        objective: str = "weighted",
        steps: int = 1500,
        anneal: float = 1.0,
        learning_rate: float = 0.1,
        seed: int = 0,
    ) -> None:
        super().__init__()
        if learn not in LEARNABLE:
            raise InputError(f"learn must be one of {', '.join(LEARNABLE)}, not {learn!r}")
        if not (signal_rms > 0 and learning_rate > 0 and anneal >= 1):
            raise InputError("signal_rms and learning_rate must be positive, and anneal at least 1")
        require_count("steps", steps)
        self.radar = Radar(**radar) if isinstance(radar, dict) else radar
        require_range_bins(self.radar, "ReceiverDesign")
        if thresholds is None:
            thresholds = level_thresholds(
                self.radar, float(signal_rms) ** 2, seed=seed, per="receiver" if per == "receiver" else "pulse"
            )
        start = MixedQuantizer(high_precision, thresholds)
        start.require_fit((self.radar.receivers, self.radar.pulses))
        shape = schedule_shape(self.radar, per if learn != "placement" else "both")
        if not broadcasts_to(start.thresholds.shape, shape):
            raise InputError(
                f"thresholds of shape {tuple(start.thresholds.shape)} do not fit a schedule of shape {shape}"
            )

        # Checkpoints hold tensors and plain values only, so that they load with weights_only.
        radar, high_precision, thresholds = dict(vars(self.radar)), start.high_precision, start.thresholds.detach()
        signal_rms, anneal, learning_rate, steps = float(signal_rms), float(anneal), float(learning_rate), int(steps)
        limit, levels, seed = limit and float(limit), levels and int(levels), int(seed)
        self.save_hyperparameters(logger=False)

        self.thresholds = LearnableThresholds(thresholds.expand(shape), signal_rms, limit, levels)
        self.thresholds.requires_grad_(learn != "placement")
        self.placement = LearnablePlacement(self.radar.receivers, int(high_precision.sum()))
        if learn == "thresholds":
            self.placement.committed.copy_(high_precision)

    def quantizer(self) -> MixedQuantizer:
        """The design as it stands, for `simulate`, `quantize`, `crb` and `save_design`."""
        return MixedQuantizer(self.placement.rounded().cpu(), self.thresholds().detach().cpu())

    def training_step(self, batch: Batch, batch_index: int) -> Tensor:
        if self.global_step >= int(_COMMIT * self.hparams["steps"]) and not self.placement.is_committed:
            self._commit_placement(batch)
        noise_scale = self._noise_scale(self.global_step)
        loss = self._trace(batch, noise_scale)(self.placement()[None])[0]
        if not loss.isfinite():
            raise FloatingPointError(f"the loss is not finite at step {self.global_step}; train in 64-true precision")
        self.log_dict({"loss_db": loss, "noise_scale": noise_scale}, prog_bar=True, batch_size=len(batch["angle"]))
        return loss

    def validation_step(self, batch: Batch, batch_index: int) -> None:
        loss = self._trace(batch)(self.placement.rounded()[None])[0]
        self.log("val_loss_db", loss, prog_bar=True, sync_dist=True, batch_size=len(batch["angle"]))

    def optimizer_step(self, *args: Any, **kwargs: Any) -> None:
        super().optimizer_step(*args, **kwargs)
        self.thresholds.project()

    def configure_optimizers(self) -> Any:
        def threshold_rate(step: int) -> float:
            fade = min(1.0, max(0.0, (1 - step / self.hparams["steps"]) / (1 - _ANNEAL_END)))
            return self._noise_scale(step) / self.hparams["anneal"] * math.sin(math.pi / 2 * fade) ** 2

        groups = [
            {"params": [self.thresholds.parts], "lr": self.hparams["learning_rate"]},
            {"params": [self.placement.logits], "lr": _PLACEMENT_RATE},
        ]
        optimizer = torch.optim.Adam(groups, betas=(0.9, 0.99), eps=1e-12)
        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, [threshold_rate, lambda step: 1.0])
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}

    def _noise_scale(self, step: int) -> float:
        return self.hparams["anneal"] ** max(0.0, 1 - step / (_ANNEAL_END * self.hparams["steps"]))

    def _trace(self, batch: Batch, noise_scale: float = 1.0) -> CrbTrace:
        draw = from_batch(batch)
        draw = draw._replace(noise_std=draw.noise_std * noise_scale)
        return CrbTrace(self.radar, draw, self.thresholds(), self.hparams["objective"])

    @torch.no_grad()
    def _commit_placement(self, batch: Batch) -> None:
        others = islice(self.trainer.train_dataloader or (), _SWAP_BATCHES - 1)
        traces = [self._trace({key: values.to(self.device) for key, values in b.items()}) for b in (batch, *others)]
        mask = improve_by_swaps(mean_loss(traces), self.placement.rounded())
        self.placement.committed.copy_(self.trainer.strategy.broadcast(mask.cpu()))
