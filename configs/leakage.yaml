# The open road with a known static echo 30 dB above the stronger target, such as transmitter leakage.
radar:
  tx_positions: {count: 10, spacing: 5}
  rx_positions: {count: 10, spacing: 0.5}
  code: binary
  pulses: 64
adc:
  precise_receivers: [0]
scene:
  random: {count: 2, dynamic_range_db: 10}
  snr_db: -10
  reflectors:
    - {angle_deg: 2.8659839826, doppler_rad: 0, amplitude: 30}  # sin(angle) = 0.05
design:
  learn: both
  per: both
  steps: 2000
