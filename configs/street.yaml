# Raw PMCW samples of a street: a near truck, and cars and people up to 50 dB below it. One precise ADC is switched
# between eight one-bit receivers.
radar:
  tx_positions: {count: 4, spacing: 4}
  rx_positions: {count: 8, spacing: 0.5}
  code: binary
  pulses: 64
  waveform: {kind: m-sequence, chips: 511}
  sample_rate_hz: 1e9
  pulse_interval_s: 2e-5
  carrier_hz: 79e9
adc:
  switched: 1
scene:
  targets:
    - {range_m: 12, angle_deg: -14, velocity_mps: 6, power_db: 10}
  random: {count: 20, dynamic_range_db: 40, min_range_m: 5, max_range_m: 70, max_speed_mps: 25}
  noise_std: 0.5
