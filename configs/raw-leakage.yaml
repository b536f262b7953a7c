# Raw PMCW samples with transmitter leakage 30 dB above the stronger of two targets. The thresholds hold for a whole
# pulse, while the leakage changes its sign from chip to chip.
radar:
  tx_positions: [0, 3]
  rx_positions: {count: 6, spacing: 0.5}
  code: binary
  pulses: 32
  waveform: {kind: m-sequence, chips: 127}
  sample_rate_hz: 1e9
  pulse_interval_s: 2e-5
  carrier_hz: 79e9
adc:
  switched: 1
scene:
  random: {count: 2, dynamic_range_db: 10, min_range_m: 2}
  snr_db: -23
  reflectors:
    - {range_m: 0.3, angle_deg: 3, doppler_rad: 0, amplitude: 30}
design:
  objective: lobes
  steps: 1500
  comparison_trials: 100
