"""Small recordings as the makers' tools write them, word by word."""

import json
import struct
from dataclasses import dataclass

import numpy as np

STEP = 3.6e9 * 900e6 / 2**26  # of the slope at 77 GHz


@dataclass(frozen=True)
class Setup:
    """An AWR1843 or an IWR1443. Times are in microseconds."""

    masks: tuple = (1, 4)
    receivers: int = 15
    lanes: int = 2
    real: bool = False
    swap: int = 1
    bits: int = 16
    loops: int = 4
    samples: int = 32
    frames: int = 0

    @property
    def rows(self):
        return bin(self.receivers).count("1")

    def cfg(self, **changes):
        lines = {
            "channelCfg": f"{self.receivers} 7 0",
            "adcCfg": f"{(self.bits - 12) // 2} {int(not self.real)}",
            "adcbufCfg": f"-1 {int(self.real)} {self.swap} {int(self.lanes == 2)} 1",
            "profileCfg": f"0 77 30 5 20 0 0 50 1 {self.samples} 4000 0 0 30",
            **{f"chirpCfg {k}": f"{k} 0 0 0 0 0 {mask}" for k, mask in enumerate(self.masks)},
            "frameCfg": f"0 {len(self.masks) - 1} {self.loops} {self.frames} 40 1 0",
        }
        return "".join(f"{name} {fields}\n" for name, fields in (lines | changes).items() if fields)

    def log(self):
        calls = [
            "FrameConfig,0,0,1,1,200,0",
            f"ChannelConfig,7,{self.receivers},0",
            f"DataFmtConfig,{self.receivers},{(self.bits - 12) // 2},{int(not self.real)},"
            f"{self.swap},{int(self.lanes == 2)}",
            f"LaneConfig,{2**self.lanes - 1}",
            f"ProfileConfig,0,1435384036,3000,500,2000,0,0,1035,0,{self.samples},4000,0,0,30",
            *(f"ChirpConfig,{k},{k},0,0,0,0,0,{mask}" for k, mask in enumerate(self.masks)),
            f"FrameConfig,0,{len(self.masks) - 1},{self.frames},{self.loops},8000000,0",
            "AdvancedFrameConfig,1,0",
        ]
        return "".join(f"03-Mar-2024 09:00:00: API:{call},0,\n" for call in calls)

    def json(self, **more):
        profile = {
            "startFreqConst_GHz": 77,
            "idleTimeConst_usec": 30,
            "adcStartTimeConst_usec": 5,
            "rampEndTime_usec": 20,
        }
        profile |= {
            "freqSlopeConst_MHz_usec": 1035 * STEP / 1e12,
            "numAdcSamples": self.samples,
            "digOutSampleRate": 4000,
        }
        chirps = [{"chirpStartIdx": k, "chirpEndIdx": k, "txEnable": hex(mask)} for k, mask in enumerate(self.masks)]
        radio = {
            "rlChanCfg_t": {"rxChannelEn": hex(self.receivers), "txChannelEn": "0x7"},
            "rlAdcOutCfg_t": {"fmt": {"b2AdcBits": (self.bits - 12) // 2, "b2AdcOutFmt": int(not self.real)}},
            "rlProfiles": {"rlProfileCfg_t": profile},
            "rlChirps": [{"rlChirpCfg_t": chirp} for chirp in chirps],
            "rlFrameCfg_t": {"chirpStartIdx": 0, "chirpEndIdx": len(self.masks) - 1, "numLoops": self.loops},
        }
        capture = {
            "rlDevDataFmtCfg_t": {"iqSwapSel": self.swap, "chInterleave": int(self.lanes == 2)},
            "rlDevLaneEnable_t": {"laneEn": hex(2**self.lanes - 1)},
        }
        return json.dumps({"mmWaveDevices": [{"rfConfig": radio | more, "rawDataCaptureConfig": capture}]}, indent=1)

    def tones(self, frames=3):
        """(frame, rx, chirp, sample) whole counts."""
        rng, shape = np.random.default_rng(0), (frames, self.rows, len(self.masks) * self.loops, self.samples)
        x = 900 * np.exp(1j * (0.9 * np.arange(self.samples) + 7 * rng.random((*shape[:3], 1))))
        x = (x + rng.normal(size=(*shape, 2)) @ [9, 9j]).round()
        return x.real if self.real else x

    def stream(self, samples):
        words = []
        for chirp in np.asarray(samples).swapaxes(1, 2).reshape(-1, self.rows, self.samples):
            channels = (
                [chirp.real] if self.real else [chirp.imag, chirp.real] if self.swap else [chirp.real, chirp.imag]
            )
            if self.lanes == 4:
                words += [
                    x[rx, k] if rx < self.rows else 0 for k in range(self.samples) for x in channels for rx in range(4)
                ]
            else:
                pairs = range(0, self.samples, 2)
                words += [x[rx, k + n] for rx in range(self.rows) for k in pairs for x in channels for n in (0, 1)]
        return (np.round(words).astype(int) % 2**self.bits).astype("<u2").tobytes()


PLAIN = Setup()
PLAIN_BYTES = PLAIN.stream(PLAIN.tones())


def reordered(data, lanes):
    """As the DCA1000's command line does: each lane's word is followed by that lane's next."""
    groups = np.frombuffer(data, "<i2").reshape(-1, 2 * lanes)
    return groups[:, [lane + lanes * turn for lane in range(lanes) for turn in (0, 1)]].tobytes()


def with_headers(data, lost=(), late=()):
    starts = [start for k, start in enumerate(range(0, len(data), 1456)) if k not in lost]
    starts.sort(key=lambda start: start + 4000 * (start // 1456 in late))
    parts = ((start, data[start : start + 1456]) for start in starts)
    return b"".join(struct.pack("<IIIH", start // 1456 + 1, len(part), start, 0) + part for start, part in parts)


def infineon_config(**changes):
    shape = {"start_frequency_Hz": 60e9, "end_frequency_Hz": 62e9, "sample_rate_Hz": 1e6, "num_samples_per_chirp": 32}
    shape |= {"num_chirps_per_frame": 8, "chirp_repetition_time_s": 4e-4, "rx_antennas": [1, 2, 3], "tx_antennas": [1]}
    return json.dumps({"device_config": {"fmcw_single_shape": shape | {"mimo_mode": "off"} | changes}}, indent=1)
