# A strong static echo whose phase is anywhere from one capture to the next, as from a bumper that flexes.
# Its mean is zero, yet its I and Q spend most of their time near their extremes.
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
    - {angle_deg: 2.87, doppler_rad: 0, amplitude: 10, phase_spread_deg: 180}
design:
  learn: both
  per: both
  steps: 2000
