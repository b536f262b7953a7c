"""Train a short unrolled mLIKES with Lightning, and compare it with the classical solver on fresh scenes.

The loss is the error of the echo that the image implies, which suits targets off the grid. The few parameters do not
depend on the radar, so they are trained on a small one and also tried on the paper's.
"""

from dataclasses import replace

import lightning
import torch
from common import parse, print_table, scenario, uniform_radar
from lightning.pytorch.loggers import CSVLogger
from torch.utils.data import DataLoader

import torchmix as tm
from torchmix.scenes.prior import ScatteredTargets, ScenePrior
from torchmix.scenes.scenario import Scenario

OUTER, INNER, BATCH = 3, 3, 4
PRIOR = ScenePrior(noise_std=0.1, scattered=ScatteredTargets(5, dynamic_range_db=20))
TRAINING = scenario(PRIOR, (0,), uniform_radar(4, 6, 32))


def echo_error_db(image: tm.Image, capture: tm.Capture) -> torch.Tensor:
    """The mean over the batch of the squared error over the true echo's energy."""
    radar, truth = capture.radar, capture.truth.echo(capture.radar)
    by_angle = tm.Scene(image.grid.angle[:, None], 0.0, 1.0).echo(radar)
    by_doppler = torch.exp(1j * image.grid.doppler[:, None] * torch.arange(radar.pulses))
    echo = torch.einsum("...an,amn->...mn", image.amplitude @ by_doppler, by_angle)
    return 20 * (torch.linalg.matrix_norm(echo - truth) / torch.linalg.matrix_norm(truth)).log10().mean()


class Imaging(lightning.LightningModule):
    def __init__(self, steps: int) -> None:
        super().__init__()
        self.save_hyperparameters()
        self.net = tm.UnrolledMLIKES(TRAINING.radar, outer=OUTER, inner=INNER, learnable=True)

    def training_step(self, seed: int, index: int) -> torch.Tensor:
        capture = replace(TRAINING, seed=seed).trials(BATCH).to(self.device)
        loss = echo_error_db(self.net(capture), capture)
        self.log("echo_error_db", loss, batch_size=BATCH)
        return loss

    def configure_optimizers(self) -> dict:
        optimizer = torch.optim.Adam(self.parameters(), lr=0.08)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, self.hparams["steps"])
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


@torch.no_grad()
def compare(name: str, case: Scenario, weights: dict, scenes: int, most_outer: int) -> list:
    """Scenes of seed 0, which training never uses. The last column is the least classical depth that does as well."""
    capture, net = case.trials(scenes), tm.UnrolledMLIKES(case.radar, outer=OUTER, inner=INNER)
    net.load_state_dict(weights)
    trained = sum(float(echo_error_db(net(scene), scene)) for scene in capture.elements()) / scenes
    classical = {}
    for outer in range(OUTER, most_outer + 1):
        classical[outer] = float(echo_error_db(tm.mlikes(capture, outer=outer, inner=INNER, tol=0), capture))
        if classical[outer] <= trained:
            return [name, scenes, classical[OUTER], trained, f"{outer} x {INNER}"]
    return [
        name,
        scenes,
        classical[OUTER],
        trained,
        f"none up to {most_outer} x {INNER} ({min(classical.values()):.1f} dB)",
    ]


def main() -> None:
    options = parse(__doc__)
    module = Imaging(steps=2 if options.quick else 300)
    trainer = lightning.Trainer(
        accelerator="cpu",
        max_epochs=1,
        precision="64-true",
        gradient_clip_val=5.0,
        logger=CSVLogger(options.out),
        log_every_n_steps=1,
        enable_checkpointing=False,
    )
    trainer.fit(module, DataLoader(range(1, module.hparams["steps"] + 1), batch_size=None))
    trainer.save_checkpoint(options.out / "unrolled.ckpt", weights_only=True)
    cases = [("4 x 6 antennas, 32 pulses", TRAINING, 2 if options.quick else 60)]
    cases += [] if options.quick else [("the paper's radar", scenario(PRIOR), 10)]
    rows = (
        compare(name, case, module.net.state_dict(), scenes, 4 if options.quick else 14) for name, case, scenes in cases
    )
    print_table(["radar", "scenes", "classical (dB)", "trained (dB)", "classical iterations that match"], rows)


if __name__ == "__main__":
    main()
