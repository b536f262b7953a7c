"""Choosing between plane waves and true path lengths, by the likelihood of the strongest echoes."""

from dataclasses import replace

import torch

from torchmix.fitting.fit import Fit
from torchmix.fitting.settings import TEST_MARGIN
from torchmix.model.axes import DOPPLER
from torchmix.model.paths import EXACT, PLANE_WAVE
from torchmix.targets.aliases import Aliases
from torchmix.targets.matching import Candidates, matched

_VOTERS = 4


def better_propagation(fit: Fit, aliases: Aliases) -> tuple[Fit, bool]:
    """The fit under the likelier model, and whether the choice is beyond doubt.

    Each voter is matched by itself under both models, at all its Doppler aliases. True paths must win by the margin of
    a test, and by what their further parameters gain from noise.
    """
    if not fit.order:
        return fit, False
    voters, own = fit.strength.topk(min(_VOTERS, fit.order)).indices, fit.local.steering
    target, coords = voters, fit.coords[:, voters]
    if moves := aliases.moves(fit, False, voters.tolist()):
        shift = fit.axes.get(moves.coords, DOPPLER) - fit.axes.get(fit.coords, DOPPLER)[moves.target]
        blurs = shift.abs() * fit.likelihood.fitted_steering(EXACT).defocus() > 0.1
        target, coords = torch.cat([target, moves.target[blurs]]), torch.cat([coords, moves.coords[:, blurs]], 1)
    members, found = target[:, None] == torch.arange(fit.sources, device=target.device), dict[str, Candidates]()
    models = {name: fit.likelihood.fitted_steering(name) for name in (PLANE_WAVE, EXACT)}
    for name, model in models.items():
        steering = replace(model, rx_gains=own.rx_gains, tx_gains=own.tx_gains)
        steps = 1 if name == own.propagation and len(target) == len(voters) else 3
        every = matched(fit, model.axes.taken(coords, fit.axes), fit.strength[target], steps, members, steering)
        found[name] = every.select(every.gain.masked_fill(target != voters[:, None], -torch.inf).argmax(1))
    noise = len(voters) * (len(models[EXACT].axes) - len(models[PLANE_WAVE].axes)) / 2
    lead = float((found[EXACT].gain - found[PLANE_WAVE].gain).sum()) - noise - TEST_MARGIN
    best, is_clear = EXACT if lead > 0 else PLANE_WAVE, abs(lead) > 10 * TEST_MARGIN
    if best == own.propagation:
        return fit, is_clear
    coords, amplitude = models[best].axes.taken(fit.coords, fit.axes), fit.amplitude.clone()
    coords[:, voters], amplitude[voters] = found[best][:2]
    return fit.changed(targets=(coords, amplitude), steering=models[best]), is_clear
