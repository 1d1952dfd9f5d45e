version: 1
scenario:
  kind: positions
  locations: [[10, 10], [60, 10]]
  radio_units: [[0, 0], [80, 0]]
  tiles: [[[0, 0], [30, 0], [0, 30]], [[50, 0], [80, 0], [50, 30]]]
  torus: [200, 200]
  path_loss: {exponent: 3, cutoff: 20}
  channel: {spread: true, shadowing_db: 2}
  activity: [0.1, 0.2]
  codewords: [8, 12]
  length: 16
  antennas: 2
  snr_rx_db: 5
codebook: {kind: gaussian, seed: 3}
detector: {kind: amp, iterations: 2, denoiser: {kind: mixture, components: 2}, learn_scalars: true}
training: {steps: 2, batch_size: 2, validate_every: 1, validation_slots: 2}
evaluation: {slots: 2, decision: map}
