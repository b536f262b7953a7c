"""Learn the receivers' phases with Lightning, from the angle errors of targets whose true angles are known.

Gradients reach the radar through `refine`. The targets come in pairs at one Doppler, so that only the array tells them
apart and every phase error biases them.
"""

import math

import lightning
import torch
from common import parse, print_table, uniform_radar
from lightning.pytorch.loggers import CSVLogger
from torch.utils.data import DataLoader

import torchmix as tm

RADAR, BATCH = uniform_radar(1, 8, 16), 16
TRUE_PHASES = math.radians(10) * torch.randn(8, dtype=torch.float64, generator=torch.Generator().manual_seed(1))
ADC = tm.MixedQuantizer(tm.switching_schedule(8, 16, 2), tm.level_thresholds(RADAR, power=2.0))


def with_phases(phases: torch.Tensor) -> tm.Radar:
    return tm.Radar(RADAR.tx_positions, RADAR.rx_positions, RADAR.code, rx_phases=phases)


def record(seed: int, scenes: int) -> tm.Capture:
    place, gap, doppler, *phases = torch.rand(5, scenes, 1, generator=torch.Generator().manual_seed(seed)).double()
    sine = torch.cat([-0.8 * place, -0.8 * place + 0.3 + 0.5 * gap], 1)
    scene = tm.Scene(sine.asin(), 6 * doppler - 3, torch.exp(2j * math.pi * torch.cat(phases, 1)))
    return tm.simulate(with_phases(TRUE_PHASES), scene, ADC, noise_std=0.1, seed=seed)


def angle_rmse_deg(recorded: tm.Capture, phases: torch.Tensor) -> torch.Tensor:
    capture = tm.Capture(with_phases(phases), recorded.samples, ADC.high_precision, ADC.thresholds)
    return (tm.refine(capture, recorded.truth).angle - recorded.truth.angle).square().mean().sqrt().rad2deg()


class Phases(lightning.LightningModule):
    def __init__(self, steps: int) -> None:
        super().__init__()
        self.steps, self.phases = steps, torch.nn.Parameter(torch.zeros_like(TRUE_PHASES))

    def training_step(self, seed: int, index: int) -> torch.Tensor:
        loss = angle_rmse_deg(record(seed, BATCH), self.phases)
        self.log("angle_rmse_deg", loss, batch_size=BATCH)
        return loss

    def configure_optimizers(self) -> dict:
        optimizer = torch.optim.Adam(self.parameters(), lr=0.03)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, self.steps)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


def main() -> None:
    options = parse(__doc__)
    module = Phases(steps=2 if options.quick else 100)
    trainer = lightning.Trainer(
        accelerator="cpu", max_epochs=1, logger=CSVLogger(options.out), log_every_n_steps=1, enable_checkpointing=False
    )
    trainer.fit(module, DataLoader(range(1, module.steps + 1), batch_size=None))
    fresh = record(0, 8 if options.quick else 400)
    cases = {"none": 0 * TRUE_PHASES, "learned": module.phases.detach(), "true": TRUE_PHASES}
    rows = (
        [name, float(angle_rmse_deg(fresh, phases)), math.degrees((phases - TRUE_PHASES).std(correction=0))]
        for name, phases in cases.items()
    )
    print_table(["phases", "angle RMSE (deg)", "RMS phase error (deg)"], rows)


if __name__ == "__main__":
    main()
