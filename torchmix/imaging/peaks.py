"""Local maxima of an image whose Doppler axis wraps."""

import torch
from torch import Tensor

from torchmix.imaging.grid import Grid
from torchmix.model.steering import Steering


def find_peaks(height: Tensor, most: int) -> tuple[Tensor, Tensor]:
    """The angle and Doppler indices of up to `most` positive local maxima of (angle, doppler), highest first."""
    dopplers = height.shape[1]
    wrapped = [height[:, -1:], height, height[:, :1]] if dopplers > 1 else [0 * height, height, 0 * height]
    padded = torch.nn.functional.pad(torch.cat(wrapped, 1), (0, 0, 1, 1))
    row_maximum = torch.maximum(torch.maximum(padded[:, :-2], padded[:, 2:]), padded[:, 1:-1])
    # Strict towards one side only, so that two equal neighbours give one peak.
    before, after = torch.maximum(row_maximum[:-2], padded[1:-1, :-2]), torch.maximum(row_maximum[2:], padded[1:-1, 2:])
    is_peak = ((height > before) & (height >= after)).flatten()
    is_peak[height.argmax()] = height.max() > 0  # a level ring around the Doppler axis has no first cell
    cells = is_peak.nonzero()[:, 0]
    cells = cells[height.flatten()[cells].topk(min(most, len(cells))).indices]
    return cells // dopplers, cells % dopplers


def gathered_peaks(amplitude: Tensor, grid: Grid, steering: Steering, most: int) -> tuple[Tensor, Tensor]:
    """The (2, peak) sines and Dopplers and the amplitudes of a sparse image's highest peaks, strongest first.

    Such an image shares a target between the cells around it, so each peak is gathered from those.
    """
    peaks, step = [], 2 * torch.pi / grid.shape[1]
    for row, column in zip(*(index.tolist() for index in find_peaks(amplitude.abs(), most)), strict=True):
        rows = torch.arange(max(row - 1, 0), min(row + 2, grid.shape[0]), device="cpu")
        shifts = torch.arange(-1, 2, device="cpu") if grid.shape[1] > 2 else rows.new_zeros(1)
        cells = torch.cartesian_prod(grid.angle[rows].sin(), grid.doppler[column] + step * shifts.double()).mT
        sizes = amplitude[rows][:, (column + shifts) % grid.shape[1]].flatten()
        coords = (cells @ sizes.abs() / sizes.abs().sum())[:, None]
        peaks.append((coords, steering.overlaps(coords, cells) @ sizes / steering.overlaps(coords)))
    peaks.sort(key=lambda peak: -float(peak[1].abs()))
    return torch.cat([grid.angle.new_zeros(2, 0), *(p[0] for p in peaks)], 1), torch.cat(
        [amplitude[0, :0], *(p[1] for p in peaks)]
    )
