radar:
  tx_positions: [0, 2]
  rx_positions: {count: 4, spacing: 0.5}
  code: binary
  pulses: 16
  carrier_hz: 77e9
  pulse_interval_s: 1e-4
adc:
  precise_receivers: [0, 1]
scene:
  targets:
    - {angle_deg: 20, doppler_rad: 1.1, amplitude: 1}
  noise_std: 0.05
trials: 2
design: {steps: 8, scenes: 32, batch_size: 8, comparison_trials: 1}
