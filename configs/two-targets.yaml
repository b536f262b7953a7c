# The paper's first example, with the second target 20 dB below the first.
radar:
  tx_positions: {count: 10, spacing: 5}
  rx_positions: {count: 10, spacing: 0.5}
  code: binary
  pulses: 64
adc:
  precise_receivers: [0]
  thresholds: levels
scene:
  targets:
    - {angle_deg: 22.5, doppler_rad: 1.3, amplitude: 1, phase_deg: 45}
    - {angle_deg: 25.3125, doppler_rad: 1.4, amplitude: 1e-1, phase_deg: 45}
  snr_db: 10
