# The neural denoiser on spread users. Nothing else is learned, so state evolution still holds.
#   torchura train configs/spread_neural.yaml --out runs/neural
scenario: {kind: spread}
detector:
  iterations: 8
  denoiser: {kind: neural, hidden: 32}
training:
  schedule: decoupled
  steps: 500
  batch_size: 8
  learning_rate: 0.02
  detection_weight: 2
  validate_every: 250
evaluation: {slots: 1024}
