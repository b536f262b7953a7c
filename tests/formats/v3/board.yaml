board:
  tx: [[0, 0], [2, 1], [4, 0]]
  rx: [[0, 0], [1, 0], [2, 0], [3, 0]]
  band_ghz: 77
  spacing_m: 0.0019
  rx_signs: [1, -1, 1, 1]
  lanes: 2
  maker: ti
