# Six precise receivers among 32: 906,192 placements, too many to enumerate.
radar:
  tx_positions: {count: 1, spacing: 5}
  rx_positions: {count: 32, spacing: 0.5}
  code: binary
  pulses: 64
adc:
  precise_receivers: [0, 1, 2, 3, 4, 5]
  thresholds: zero
scene:
  random: {count: 2, dynamic_range_db: 10}
  snr_db: 10
design:
  learn: placement
  steps: 400
