# The paper's second example: 30 targets over 40 dB, all but two of them on its grid.
radar:
  tx_positions: {count: 10, spacing: 5}
  rx_positions: {count: 10, spacing: 0.5}
  code: binary
  pulses: 64
adc:
  precise_receivers: [0]
  thresholds: levels
scene:
  random: {count: 30, dynamic_range_db: 40, uniform_amplitude: true, on_grid: 28}
  snr_db: 10
