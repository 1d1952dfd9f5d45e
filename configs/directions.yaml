# A mixture of covariances learns the directions of channels at an array of 32.
#   torchura train configs/directions.yaml --out runs/directions
scenario:
  gains: [[1]]
  activity: 0.1
  codewords: 256
  length: 48
  antennas: 32
  noise_var: 0.5
  channel: {kind: rays, spread_deg: 2, sector_deg: 120}
codebook: {unit_norm: true}
detector:
  iterations: 12
  denoiser: {kind: covariance_mixture, components: 48, rank: 6}
training:
  fit_samples: 6000       # start from a fit to so many true channels, which gives nearly all the gain
  schedule: decoupled
  steps: 300
  batch_size: 16
  learning_rate: 0.002
  validate_every: 150
evaluation: {slots: 512}
