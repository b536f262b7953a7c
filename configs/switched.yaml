# One precise ADC behind a switch, beside a target 50 dB stronger than the one that is hard to place.
# The CRB alone would keep the ADC at the two edges, and lose the weak target to a wrong lobe.
radar:
  tx_positions: [0]
  rx_positions: {count: 16, spacing: 0.5}
  code: tdm  # for one transmitter, all ones
  pulses: 64
adc:
  switched: 1
  thresholds: zero
scene:
  random: {count: 2, dynamic_range_db: 50}
  snr_db: 0
design:
  learn: placement
  objective: lobes
  anneal: 1
  steps: 400
