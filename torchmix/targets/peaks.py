"""Local maxima of an image whose Doppler axis wraps."""

import torch
from torch import Tensor


def find_peaks(height: Tensor, most: int) -> tuple[Tensor, Tensor]:
    """The angle and Doppler indices of up to `most` positive local maxima of (angle, doppler), highest first."""
    dopplers = height.shape[1]
    padded = torch.nn.functional.pad(torch.cat([height[:, -1:], height, height[:, :1]], 1), (0, 0, 1, 1))
    row_maximum = torch.maximum(torch.maximum(padded[:, :-2], padded[:, 2:]), padded[:, 1:-1])
    # Strict towards one side only, so that two equal neighbours give one peak.
    before, after = torch.maximum(row_maximum[:-2], padded[1:-1, :-2]), torch.maximum(row_maximum[2:], padded[1:-1, 2:])
    is_peak = ((height > before) & (height >= after)).flatten()
    is_peak[height.argmax()] = height.max() > 0  # a level ring around the Doppler axis has no first cell
    cells = is_peak.nonzero()[:, 0]
    cells = cells[height.flatten()[cells].topk(min(most, len(cells))).indices]
    return cells // dopplers, cells % dopplers


def peak_offsets(height: Tensor, rows: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
    """How many grid steps from each peak the top of its lobe lies, by a parabola through the logarithm."""
    angles, dopplers = height.shape
    sides = torch.arange(-1, 2, device=height.device)[:, None]
    across, along = height[(rows + sides).clamp(0, angles - 1), columns], height[rows, (columns + sides) % dopplers]
    before, top, after = torch.stack([across, along], 1).clamp_min(1e-20).log()
    offsets = ((after - before) / (4 * top - 2 * before - 2 * after).clamp_min(1e-6)).clamp(-0.5, 0.5)
    return offsets[0], offsets[1]
