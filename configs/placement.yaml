# One transmitter, so that the receive array alone measures angle and the placement matters.
radar:
  tx_positions: {count: 1, spacing: 5}
  rx_positions: {count: 10, spacing: 0.5}
  code: binary
  pulses: 64
adc:
  precise_receivers: [0, 1]
scene:
  random: {count: 2, dynamic_range_db: 10}
  snr_db: 10
design:
  learn: both
  per: both
  steps: 2000
