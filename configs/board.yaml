# Raw FMCW samples of a 77 GHz board with one raised transmitter, from true path lengths. One receiver is precise.
radar:
  tx_positions: [[0, 0], [1, 0.5], [2, 0]]
  rx_positions: {count: 4, spacing: 0.5}
  code: tdm
  pulses: 96
  chirp_slope_hz_per_s: 6e13
  sample_rate_hz: 5e6
  samples_per_pulse: 128
  pulse_interval_s: 6e-5
  carrier_hz: 77e9
propagation: exact
adc:
  precise_receivers: [0]
scene:
  targets:
    - {range_m: 2, angle_deg: -14, elevation_deg: 10, velocity_mps: 3, power_db: 6}
  random: {count: 6, dynamic_range_db: 25, min_range_m: 1, max_range_m: 11, max_speed_mps: 12, max_elevation_deg: 20}
  noise_std: 0.3
