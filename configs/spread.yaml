# Users anywhere in their tiles, with shadowing: the case in which learning pays. `torchura train spread` runs the same.
#   torchura train configs/spread.yaml --out runs/spread
scenario: {kind: spread}
detector:
  iterations: 8
  denoiser: {kind: neural}
  learn_scalars: true
training:
  steps: 600
  batch_size: 8
  learning_rate: 0.02
  detection_weight: 2
evaluation: {slots: 1024}
