format_version: 2
radar:
  tx_positions: [0, 2]
  rx_positions: {count: 4, spacing: 0.5}
  code: binary
  pulses: 8
  waveform: {kind: m-sequence, chips: 15}
  sample_rate_hz: 1e8
  pulse_interval_s: 1e-4
  carrier_hz: 77e9
adc: {switched: 2, bits: 2, step: 1.2, full_scale: 2.2, missing: {pulses: [5]}}
scene:
  targets:
    - {range_m: 9, angle_deg: 20, velocity_mps: 3, amplitude: 1}
  noise_std: 0.3
trials: 2
design: {learn: [both, code], objective: lobes, steps: 8, scenes: 32, comparison_trials: 1}
