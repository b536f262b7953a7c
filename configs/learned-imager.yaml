# Up to four targets over 20 dB, behind leakage that is stronger than any of them.
# experiments/train_receiver.py learns the thresholds together with a network that images them.
radar:
  tx_positions: [0, 3]
  rx_positions: {count: 6, spacing: 0.5}
  code: binary
  pulses: 12
adc:
  precise_receivers: [0]
  thresholds: levels
scene:
  random: {count: 4, dynamic_range_db: 20}
  reflectors:
    - {angle_deg: 0, doppler_rad: 0, amplitude: 2}
  snr_db: 3
