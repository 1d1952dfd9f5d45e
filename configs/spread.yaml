# Users anywhere in their tiles, with shadowing: the case in which learning pays. `torchura train spread` runs the same.
#   torchura train configs/spread.yaml --out runs/spread
scenario: {kind: spread}
detector:
  iterations: 8
  denoiser: {kind: neural}
  learn_scalars: true
training:
  schedule: decoupled
  end_to_end_share: 0.2   # the last fifth of the steps also trains the scalars
  steps: 600
  batch_size: 8
  learning_rate: 0.02
  detection_weight: 2
  validate_every: 200
evaluation: {slots: 1024}
