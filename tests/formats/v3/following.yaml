format_version: 3
radar:
  tx_positions: [[0, 0], [0.5, 0.5]]
  rx_positions: {count: 3, spacing: 0.5}
  code: binary
  pulses: 16
adc:
  precise_receivers: [0, 1]
  following: {updates: [8], latency: 1, dac_bits: 10, dac_range: 4, spread: 0.3}
scene:
  random: {count: 1, max_elevation_deg: 15}
  snr_db: 20
trials: 2
sweep: {thresholds: [levels, following]}
design: {learn: [both, spread], steps: 8, scenes: 32, batch_size: 8, comparison_trials: 1}
