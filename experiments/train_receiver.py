"""Train thresholds and a small module between mLIKES layers together, on a loss for detection and location.

The result is compared on fresh scenes with classical mLIKES, and with thresholds that were trained on the CRB.
"""

import math
import time
from collections.abc import Callable
from functools import partial

import lightning
import numpy as np
import torch
from common import ROOT, parse, print_table
from torch.utils.data import DataLoader

import torchmix as tm
from torchmix.design import ReceiverDesign, SceneDataset

CASE = tm.load_scenario(ROOT / "configs" / "learned-imager.yaml")
RADAR, MASK, GRID = CASE.radar, CASE.adc.high_precision, tm.Grid.for_radar(CASE.radar)
POWER = float(CASE.trials(32).samples[:, MASK].abs().square().mean())
LEVELS = tm.level_thresholds(RADAR, POWER, per="both")
LAYERS, INNER, BATCH = 6, 3, 16
FLOOR = 0.05  # half the amplitude of the weakest target that the prior has


def captures(adc: tm.MixedQuantizer, count: int, seed: int) -> tm.Capture:
    """Of one to four targets, filled up with amplitudes of zero, and then the leakage."""
    rng = np.random.default_rng(seed)
    scene, targets = CASE.prior.draw(RADAR, count, rng).everything, CASE.prior.count
    ranks = rng.random((count, targets)).argsort(1)
    is_there = np.pad(ranks < rng.integers(1, targets + 1, (count, 1)), ((0, 0), (0, 1)), constant_values=True)
    scene = tm.Scene(scene.angle, scene.doppler, scene.amplitude * torch.from_numpy(is_there))
    return tm.simulate(RADAR, scene, adc, CASE.prior.noise_std, seed)


class Receiver(lightning.LightningModule):
    def __init__(self, thresholds: torch.Tensor, learn_thresholds: bool, steps: int) -> None:
        super().__init__()
        self.save_hyperparameters()
        self.adc = tm.MixedQuantizer(MASK, thresholds, learnable=learn_thresholds)
        self.layers = torch.nn.ModuleList(tm.nn.MLIKESLayer(INNER, learnable=True) for _ in range(LAYERS))
        self.log_start = torch.nn.Parameter(torch.tensor([0.4, 0.01, 1.0]).log())
        self.prior = torch.nn.Sequential(torch.nn.Conv2d(1, 4, 3, padding=1), torch.nn.Tanh(), torch.nn.Conv2d(4, 1, 1))
        for parameter in self.prior[-1].parameters():
            torch.nn.init.zeros_(parameter)  # so that it starts as the classical solver

    def forward(self, capture: tm.Capture) -> tm.Image:
        problem = tm.nn.Problem(capture, GRID)
        state = self.layers[0](problem, problem.start(*self.log_start.exp()))
        for layer in self.layers[1:]:
            level = (state.power + 1e-12).log10()[:, None] / 3 + 2
            state = layer(problem, state.with_power(state.power * self.prior(level)[:, 0].exp()))
        return problem.image(state)

    def training_step(self, seed: int) -> torch.Tensor:
        capture = captures(self.adc, BATCH, seed)
        return tm.nn.detection_loss(self(capture), capture.truth, floor=2 * FLOOR).mean()

    def configure_optimizers(self) -> dict:
        optimizer = torch.optim.Adam([x for x in self.parameters() if x.requires_grad], lr=0.03)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, self.hparams["steps"])
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


def fitted(module: lightning.LightningModule, loader: DataLoader, **settings: float) -> lightning.Trainer:
    quiet = {
        "logger": False,
        "enable_checkpointing": False,
        "enable_model_summary": False,
        "enable_progress_bar": False,
    }
    trainer = lightning.Trainer(accelerator="cpu", max_epochs=1, precision="64-true", **quiet, **settings)
    trainer.fit(module, loader)
    return trainer


@torch.no_grad()
def scores(imager: Callable[[tm.Capture], tm.Image], adc: tm.MixedQuantizer, scenes: int) -> list:
    """On seed 0, which training never uses. Peaks above the floor are reports, and the leakage is not counted."""
    capture, started = captures(adc, scenes, 0), time.perf_counter()
    image, truth = imager(capture), capture.truth
    milliseconds, peaks = 1e3 * (time.perf_counter() - started) / scenes, image.peaks(12)
    across = (truth.angle.sin()[..., None] - peaks.angle.sin()[:, None]) / RADAR.resolution[0]
    along = ((truth.doppler[..., None] - peaks.doppler[:, None] + math.pi) % math.tau - math.pi) / RADAR.resolution[1]
    is_target, is_report = truth.amplitude != 0, peaks.amplitude.abs() > FLOOR
    matches = (torch.maximum(across.abs(), along.abs()) < 0.5) & is_target[..., None] & is_report[:, None]
    found, false = matches.any(-1)[:, :-1].sum() / is_target[:, :-1].sum(), (is_report & ~matches.any(1)).sum() / scenes
    loss = tm.nn.detection_loss(image, truth, floor=2 * FLOOR)
    return [f"{loss.mean():.2f} ± {loss.std() / scenes**0.5:.2f}", f"{found:.1%}", float(false), milliseconds]


def main() -> None:
    options = parse(__doc__)
    steps, scenes, outer = (1, 4, 3) if options.quick else (500, 400, 50)
    torch.manual_seed(0)
    design = ReceiverDesign(RADAR, MASK, POWER**0.5, learn="thresholds", steps=steps, anneal=5)
    fitted(design, DataLoader(SceneDataset(CASE.prior, RADAR, steps * BATCH, seed=1), BATCH))
    starts = {"the paper's": LEVELS, "on the CRB": design.quantizer().thresholds, "with the network": LEVELS}
    rows = []
    for name, thresholds in list(starts.items())[-1 if options.quick else 0 :]:
        receiver = Receiver(thresholds, name == "with the network", steps)
        trainer = fitted(receiver, DataLoader(range(1, steps + 1), batch_size=None), gradient_clip_val=5.0)
        rows.append([name, "network", *scores(receiver, receiver.adc, scenes)])
        rows.append([name, f"classical, {outer} x 10", *scores(partial(tm.mlikes, outer=outer), receiver.adc, scenes)])
        for depth in range(LAYERS, outer):  # the first that takes as long as the network
            row = scores(partial(tm.mlikes, outer=depth, inner=INNER), receiver.adc, scenes)
            if row[-1] >= rows[-2][-1]:
                rows.append([name, f"classical, {depth} x {INNER}", *row])
                break
    trainer.save_checkpoint(options.out / "learned-imager.ckpt", weights_only=True)
    print_table(["thresholds", "image", "loss", "found", "false a scene", "ms a scene"], rows)


if __name__ == "__main__":
    main()
