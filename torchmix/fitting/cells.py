"""The fit of range-Doppler cells: echoes at one range and Doppler, with a free gain for each antenna pair.

Cells assume nothing of the array, so they hold under coupling, patterns, wrong wiring, multipath and near targets. In
the vector of parameters the gains (cell, rx, tx) take the place of the amplitudes, and the directions stay unused.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchmix.fitting.gram import Curvature, GramObjective, Group
from torchmix.fitting.local import chunks
from torchmix.fitting.objective import Evaluation, Parameters
from torchmix.fitting.settings import CELL_ERROR, CELL_TOLERANCE, LEAKAGE_ZONE
from torchmix.linalg import cholesky, solve_factored
from torchmix.model.axes import DELAY, DOPPLER
from torchmix.model.factors import Factors
from torchmix.model.tensors import abs_squared
from torchmix.parallel import map_blocks


class CellObjective(GramObjective):
    @property
    def amplitudes(self) -> int:
        return len(self.steering.rx_phases) * len(self.steering.code)

    def gains(self, parameters: Parameters) -> Tensor:
        """(cell, rx, tx)."""
        return parameters.amplitude.view(-1, len(self.steering.rx_phases), len(self.steering.code))

    def strength(self, at: Evaluation) -> Tensor:
        gains, gram = self.gains(self.split(at.vector)), self.steering.pair_gram(at.curvature.weights)
        return (gains.conj() * (gram @ gains[..., None])[..., 0]).real.sum((1, 2))

    def tolerance(self, nats: float, size: int) -> float:
        """Cells that touch leave long, flat valleys, and the more there are, the more of them touch."""
        return max(nats, CELL_TOLERANCE * size * max(1, size / 100))

    def reach(self, vector: Tensor) -> Tensor:
        """Two cells that met would fit one echo by huge gains that cancel, so each may go only halfway."""
        return self._room(self.split(vector).coords) / 2 * vector.new_tensor(self.axes.cell)[:, None]

    def spacings(self, coords: Tensor, others: Tensor) -> Tensor:
        """(cell, other) distances, over the least that is allowed: one resolution cell.

        A row of closer tones is nearly dependent, and would fit noise by huge gains that cancel. That does no harm at
        the radar itself, where leakage is strong and no tone, and where nothing is reported.
        """
        period, origin = self.likelihood.period, coords.new_zeros(len(coords), 1)
        own, other = (self.axes.apart(x, origin, period) < LEAKAGE_ZONE for x in (coords, others))
        return self.axes.apart(coords, others, period) * (1 + (own & other.mT) * (DELAY in self.axes))

    def _room(self, coords: Tensor) -> Tensor:
        """(cell,) how much further than allowed its neighbours are, up to one cell. Next to none counts as none."""
        apart = self.spacings(coords, coords).fill_diagonal_(torch.inf)
        room = (apart.amin(1) - 1).clamp_max(1) if len(apart) else apart.sum(1)
        return room * (room > 0.1)

    def _factors(self, sites: Tensor, slopes: bool, nodes: int, dtype: torch.dtype) -> Factors:
        """What the echoes of all antenna pairs have in common. A range bin is given one fast sample."""
        factors = self.steering.without_array.factors(sites, slopes, nodes, dtype)
        if factors.fast is not None:
            return factors
        return factors._replace(fast=factors.slow.new_ones(1, sites.shape[1], 1, 1, 1))

    def _groups(self, parameters: Parameters, dtype: torch.dtype, slopes: bool) -> list[Group]:
        sites, gains = parameters.coords[self.axes.directions :], self.gains(parameters)

        def work(chunk: tuple[int, Tensor]) -> Group:
            nodes, chosen = chunk
            sent = self.steering.sent(gains[chosen].to(dtype))[:, None]
            return Group(chosen, self._factors(sites[:, chosen], slopes, nodes, dtype), sent)

        norm = abs_squared(gains).mean((1, 2)).sqrt() * self._unit_norm(parameters)
        return map_blocks(work, chunks(self.steering.without_array, sites, norm.clamp_max(1 / CELL_ERROR), 1))

    def _signal_gradient(self, parameters: Parameters, curvature: Curvature) -> Tensor:
        by_coords, by_gains = torch.zeros_like(parameters.coords), torch.zeros_like(self.gains(parameters))
        for (cells, factors, sent), seen in zip(curvature.groups, curvature.seen, strict=True):
            by_gains[cells] = self.steering.by_pair((seen[0] * factors.slow.conj()).sum(1)).to(by_gains)
            common = (seen * sent.conj()).sum((-3, -2), keepdim=True)
            by_coords[self.axes.directions :, cells] = factors.inner(common)[1:].real.to(by_coords)
        by_coords *= self._room(parameters.coords) > 0
        return torch.cat([by_coords.flatten(), by_gains.real.flatten(), by_gains.imag.flatten()])

    def _preconditioner(self, at: Evaluation, fixed: int) -> Callable[[Tensor], Tensor]:
        """The gains of all cells are solved together, one receiver at a time, and their coordinates one by one."""
        steering, parameters, weights = self.steering, self.split(at.vector), at.curvature.weights
        if not (count := parameters.coords.shape[1]):
            return lambda gradient: gradient / at.curvature.diagonal
        factors = self._factors(parameters.coords[self.axes.directions :], False, 1, torch.complex64)
        assert factors.fast is not None
        fast, transmitters = factors.fast[0, :, 0, 0], len(steering.code)
        # Transmitters that never send the same waveform at once do not couple.
        systems = transmitters if steering.waveforms > 1 or (steering.code != 0).sum(0).max() == 1 else 1
        sent = (factors.slow.flatten(1) * steering.code[:, None].to(fast)).view(systems, -1, len(steering.pulse))
        overlap = (fast.conj() @ fast.mT).repeat(transmitters // systems, transmitters // systems)
        # Receivers with the same ADCs throughout share a factor.
        is_alike = (weights == weights[0]).all()

        def root(row: Tensor) -> Tensor:
            matrix = ((sent.conj() * (2 * row.float())) @ sent.mT * overlap).to(parameters.amplitude)
            matrix.diagonal(dim1=1, dim2=2).mul_(1 + 1e-5).add_(self.ridge)
            return cholesky(matrix)

        roots = torch.stack(map_blocks(root, weights[:1] if is_alike else weights))
        levers = {
            DOPPLER: steering.pulse.square().mean(),
            DELAY: steering.fast.rms_bandwidth**2 if steering.fast else 0,
        }
        strength = self.strength(at)
        by_coords = 1 + self.axes.stack({name: 2 * strength * lever for name, lever in levers.items()}, strength)

        def precondition(gradient: Tensor) -> Tensor:
            parts = self.split(gradient)
            columns = self.gains(parts).permute(1, 2, 0).reshape(len(weights), systems, -1, 1)
            gains = solve_factored(roots, columns).reshape(len(weights), transmitters, count).permute(2, 0, 1)
            noise = gradient[-1:] / at.curvature.diagonal[-1:]
            return torch.cat([(parts.coords / by_coords).flatten(), gains.real.flatten(), gains.imag.flatten(), noise])

        return precondition
