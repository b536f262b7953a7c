"""What a TI radar's transmitters send in one loop of chirps."""

import numpy as np

from torchmix.errors import InputError
from torchmix.io.makers.boards import Board
from torchmix.io.makers.json_settings import set_bits, whole
from torchmix.io.makers.ti_settings import LAST_CHIRP, Frame, Profile, Settings, Sweep

_PHASE_STEPS = 64  # in a turn
_DURING_CHIRP = 0b10101010  # the other BPM bits hold while a transmitter is off


def read_loop(settings: Settings, frame: Frame, board: Board) -> tuple[Sweep, np.ndarray]:
    """The sweep, and the code (tx, chirp) over all the board's transmitters."""
    first = whole("the frame's first chirp", frame.first, 0, LAST_CHIRP)
    numbers = range(first, whole("the frame's last chirp", frame.last, first, LAST_CHIRP) + 1)
    if missing := [number for number in numbers if number not in settings.chirps]:
        raise InputError(f"the frame sends chirp {missing[0]}, which no line defines")
    chirps = [settings.chirps[number] for number in numbers]
    if missing_profiles := [chirp.profile for chirp in chirps if chirp.profile not in settings.profiles]:
        raise InputError(f"a chirp uses profile {missing_profiles[0]:g}, which no line defines")
    profiles = [settings.profiles[chirp.profile] for chirp in chirps]
    if len({profile.sweep for profile in profiles}) > 1:
        raise InputError("the frame's chirps use different profiles, which one waveform cannot express")
    if any(chirp.has_offsets for chirp in chirps):
        raise InputError("a chirp has offsets to its start, slope or timing, which one waveform cannot express")
    loop = np.zeros((len(board.tx), len(chirps)), complex)
    for column, (number, profile) in enumerate(zip(numbers, profiles, strict=True)):
        sending = _sending(settings, number, board)
        loop[sending, column] = _signs(settings, number, sending) * _weights(settings, number, profile, sending)
    if not loop.any():
        raise InputError("no chirp of the frame has a transmitter switched on")
    loop = loop / abs(loop).max()
    return profiles[0].sweep, loop if loop.imag.any() else loop.real


def _sending(settings: Settings, number: int, board: Board) -> list[int]:
    name = f"a mask of the {board.name}'s transmitters"
    sending = set_bits(name, settings.chirps[number].transmitters, len(board.tx))
    if not set(sending) <= set(set_bits(name, settings.transmitters or 0, len(board.tx))):
        raise InputError(f"chirp {number} sends on a transmitter that the channels' mask has switched off")
    if settings.may_be_ddm and len(sending) > 1:
        raise InputError(
            f"chirp {number} sends on several transmitters, and frameCfg has the fields of an AWR2944, whose demo then "
            "adds the phases of DDM; that is not read"
        )
    return sending


def _signs(settings: Settings, number: int, sending: list[int]) -> np.ndarray:
    """Of BPM."""
    bits = whole("the BPM value of a chirp", settings.bpm_bits.get(number, 0), 0, 255) & _DURING_CHIRP
    signs = np.array([-1 if bits >> 2 * k + 1 & 1 else 1 for k in sending])
    if (demo := settings.demo_bpm) is None:
        return signs
    if bits and demo.plain_chirp <= number <= demo.negated_chirp:  # even when off, it sets these chirps' phases
        raise InputError(f"bpmCfg and bpmCfgAdvanced both set chirp {number}; remove the one that had no effect")
    if demo.is_on and number == demo.negated_chirp:
        if len(sending) != 2:
            raise InputError(f"bpmCfg is on, but chirp {number} does not send on two transmitters")
        return np.array([1, -1])
    return signs


def _weights(settings: Settings, number: int, profile: Profile, sending: list[int]) -> np.ndarray:
    """Of the power backoff and the phase shifter."""
    backoffs_db = _bytes("the profile's power backoff", profile.backoffs)[sending]
    steps = _bytes("the profile's phase shifter", profile.phases)[sending] >> 2
    if number in settings.phase_steps:
        if steps.any():
            raise InputError(f"chirp {number} has transmit phases of its own and of its profile; only one kind is read")
        own = settings.phase_steps[number]
        steps = np.array([whole("a chirp's phase shift", own[k], 0, _PHASE_STEPS - 1) for k in sending])
    # A sample is the sweep times the conjugate of the echo, so a phase that is added to the echo is subtracted here.
    return 10 ** (-backoffs_db / 20) * np.exp(-2j * np.pi * steps / _PHASE_STEPS).round(15)


def _bytes(name: str, value: float) -> np.ndarray:
    return whole(name, value, 0, 2**32 - 1) >> 8 * np.arange(4, dtype=np.int64) & 255
