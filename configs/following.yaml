# Two targets 60 dB apart, one fixed precise ADC, and thresholds that follow the echo. The sweep compares that with
# fixed thresholds and with a switched ADC.
radar:
  tx_positions: {count: 10, spacing: 5}
  rx_positions: {count: 10, spacing: 0.5}
  code: binary
  pulses: 64
adc:
  precise_receivers: [0]
  following: {updates: [16, 24, 32, 48], latency: 2, dac_bits: 16, dac_range: 8}
scene:
  random: {count: 2, dynamic_range_db: 60}
  snr_db: 10
sweep:
  placement: [[0], switched]
  thresholds: [levels, following]
