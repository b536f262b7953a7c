radar:
  tx_positions: [[0, 0], [0.5, 0.5]]
  rx_positions: [0, 0.5, 1]
  code: binary
  pulses: 8
  chirp_slope_hz_per_s: -6e13
  real_sampling: true
  sample_rate_hz: 2e6
  samples_per_pulse: 32
  pulse_interval_s: 6e-5
  carrier_hz: 77e9
propagation: exact
adc:
  precise_receivers: [0, 2]
scene:
  targets:
    - {range_m: 1.2, angle_deg: 20, elevation_deg: -10, velocity_mps: 8, amplitude: 1}
  noise_std: 0.02
