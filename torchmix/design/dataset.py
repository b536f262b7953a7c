"""Scenes as the batches that a design trains on."""

import numpy as np
from torch import Tensor
from torch.utils.data import Dataset

from torchmix.errors import InputError
from torchmix.model.radar import Radar
from torchmix.model.scene import Scene
from torchmix.scenes.prior import Draw, ScenePrior

Batch = dict[str, Tensor]


class SceneDataset(Dataset[Batch]):
    """Scenes drawn once from a prior, in the form that `ReceiverDesign` trains on.

    Any dataset whose items have these keys will do: `angle`, `doppler` and `amplitude` (target,), `noise_std` (), and
    optionally `reflector_angle`, `reflector_doppler` and `reflector_amplitude` (reflector,). A raw radar also needs
    `range_m`, and with reflectors `reflector_range_m`; a planar array likewise needs `elevation`.
    """

    def __init__(self, prior: ScenePrior, radar: Radar, scenes: int, seed: int = 0) -> None:
        self.batch = as_batch(prior.draw(radar, scenes, np.random.default_rng(seed)))

    def __len__(self) -> int:
        return len(self.batch["noise_std"])

    def __getitem__(self, index: int) -> Batch:
        return {key: values[index] for key, values in self.batch.items()}


def as_batch(draw: Draw) -> Batch:
    reflectors = {f"reflector_{key}": values for key, values in vars(draw.reflectors).items()}
    return vars(draw.targets) | reflectors | {"noise_std": draw.noise_std}


def from_batch(batch: Batch, radar: Radar) -> Draw:
    fields = ("angle", "doppler", "amplitude", *["range_m"] * radar.is_raw, *["elevation"] * radar.is_planar)
    has_reflectors = any(key.startswith("reflector_") for key in batch)
    needed = (*fields, "noise_std", *(f"reflector_{key}" for key in fields if has_reflectors))
    if missing := [key for key in needed if key not in batch]:
        raise InputError(f"the dataset's items lack {', '.join(missing)}")
    reflectors = Scene(**{key: batch.get(f"reflector_{key}", batch[key][..., :0]) for key in fields})
    return Draw(Scene(**{key: batch[key] for key in fields}), reflectors, batch["noise_std"])
