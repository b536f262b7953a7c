"""The `adc` section of a config."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmix.errors import InputError, naming
from torchmix.io.layout import plain_mask
from torchmix.io.raw_layout import standard_layout
from torchmix.io.yaml_file import Section, array, between, choice, flag, whole
from torchmix.methods.following import MAX_DAC_BITS, Following
from torchmix.model.radar import Radar
from torchmix.receiver.adcs import MAX_BITS, SWITCH_ORDERS, switching_schedule
from torchmix.receiver.thresholds import SCHEDULES
from torchmix.scenes.scenario import AdcLayout

_PLACEMENTS = ("precise_receivers", "high_precision", "switched")
_KEYS = (*_PLACEMENTS, "thresholds", "per", "levels", "bits", "step", "full_scale", "valid", "missing", "following")


def read_adc(top: Section, radar: Radar) -> AdcLayout:
    if "adc" not in top:
        return AdcLayout(torch.ones(radar.receivers, dtype=torch.bool))
    section, size = top.section("adc", _KEYS), (radar.receivers, radar.pulses)
    settings = section.given(
        per=choice(*SCHEDULES), levels=whole(2, 2**16), bits=whole(1, MAX_BITS), step=_positive, full_scale=_positive
    )
    if "step" in settings and settings.get("bits", 1) == 1:
        raise InputError("adc.step is for ADCs of two bits or more; give adc.bits")
    settings["following"] = _following(section, radar) if "following" in section else None
    return AdcLayout(_placement(section, size), _thresholds(section, radar), valid=_valid(section, size), **settings)


def read_sweep(top: Section) -> dict[str, list[Any]]:
    """The arguments of `sweep`."""
    converters: dict[str, Callable[[Any], Any]] = {
        "placement": lambda entry: (
            " ".join(entry.lower().split()) if isinstance(entry, str) and entry[0].isalpha() else _indices(entry)
        ),
        "thresholds": choice("levels", "zero", "following"),
        "bits": whole(1, MAX_BITS),
        "snr_db": between(-300, 300),
    }
    section = top.section("sweep", tuple(converters), {})
    return section.given(**{key: partial(_each, convert) for key, convert in converters.items()})


def mask_from_indices(indices: list[int], count: int, what: str = "the precise receivers") -> np.ndarray:
    if len(set(indices)) != len(indices) or not all(0 <= index < count for index in indices):
        raise InputError(f"{what} {indices} must be distinct indices from 0 to {count - 1}")
    return np.isin(np.arange(count), indices)


def _placement(section: Section, size: tuple[int, int]) -> Tensor:
    if not section.entries.keys() - {"full_scale", "valid", "missing"}:  # nothing speaks of coarse ADCs
        return torch.ones(size[0], dtype=torch.bool)
    key = section.one_of(*_PLACEMENTS)
    if key == "switched":
        if not isinstance(section.entries[key], dict):
            return switching_schedule(*size, section.get(key, whole(1, size[0])))
        switch = section.section(key, ("adcs", "order", "seed"))
        settings = switch.given(adcs=whole(1, size[0]), order=choice(*SWITCH_ORDERS), seed=whole(0, 2**53))
        return switching_schedule(*size, **settings)
    if key == "high_precision":
        return _mask(section, key, size, "adc.precise_receivers")
    return torch.from_numpy(mask_from_indices(section.get(key, _indices), size[0]))


def _thresholds(section: Section, radar: Radar) -> Tensor | None:
    entry = section.entries.get("thresholds", "levels")
    if isinstance(entry, list) or not str(entry).isalpha():
        return torch.from_numpy(standard_layout(radar).thresholds(section.get("thresholds", array), False).copy())
    is_zero = section.get("thresholds", choice("levels", "zero"), "levels") == "zero"
    return torch.zeros(1, 1, dtype=torch.complex128) if is_zero else None


def _following(adc: Section, radar: Radar) -> Following:
    section = adc.section("following", ("updates", "latency", "dac_bits", "dac_range", "spread"))
    settings = section.given(
        latency=whole(0, radar.pulses),
        dac_bits=whole(1, MAX_DAC_BITS),
        dac_range=between(1e-300, 1e300),
        spread=between(0, 1e6),
    )
    updates = section.get("updates", partial(_each, whole(1, radar.pulses - 1)))
    with naming("adc.following"):
        return Following(updates, **settings)


def _valid(section: Section, size: tuple[int, int]) -> Tensor | None:
    if "valid" not in section and "missing" not in section:
        return None
    if section.one_of("valid", "missing") == "valid":
        return _mask(section, "valid", size, "adc.missing")
    missing = section.section("missing", ("receivers", "pulses"))
    receivers, pulses = (
        mask_from_indices(missing.get(key, _indices, []), count, f"adc.missing.{key}")
        for key, count in zip(("receivers", "pulses"), size, strict=True)
    )
    return torch.from_numpy(~(receivers[:, None] | pulses) if pulses.any() else ~receivers)


def _mask(section: Section, key: str, size: tuple[int, int], for_indices: str) -> Tensor:
    try:
        entries = np.atleast_1d(np.array(section.entries[key], dtype=object))
        return torch.from_numpy(plain_mask(np.vectorize(flag, otypes=[bool])(entries), size).copy())
    except ValueError as error:
        raise InputError(
            f"adc.{key} must be a mask with true or false for each of the {size[0]} receivers, or for each of them "
            f"and the {size[1]} pulses; for indices counted from 0, use {for_indices}"
        ) from error


def _each(convert: Callable[[Any], Any], entries: Any) -> list[Any]:
    return [convert(entry) for entry in (entries if isinstance(entries, list) else [entries])]


_indices = partial(_each, whole(-(10**6), 10**6))


def _positive(entry: Any) -> Tensor:
    return torch.tensor(between(1e-300, 1e300)(entry), dtype=torch.float64)
