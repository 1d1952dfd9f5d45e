# A mixture of 64 gain profiles for each location, on spread users.
#   torchura train configs/spread_mixture.yaml --out runs/mixture
scenario: {kind: spread}
detector:
  iterations: 8
  denoiser: {kind: mixture}
  learn_scalars: true
training:
  schedule: decoupled
  end_to_end_share: 0.2   # the last fifth of the steps also trains the scalars
  steps: 400
  batch_size: 8
  learning_rate: 0.02
  fit_samples: 8192       # start the mixture from a fit to so many true channels of each location
  detection_weight: 2
  validate_every: 200
evaluation: {slots: 1024}
