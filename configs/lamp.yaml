# The standard benchmark of learned AMP: a real 250 × 500 matrix, 10% of the entries active, 40 dB, 6 layers.
#   torchura train configs/lamp.yaml --out runs/lamp
scenario:
  kind: custom
  gains: [[1]]
  activity: 0.1
  codewords: 500
  length: 250
  antennas: 1
  noise_var: 2e-5
  real: true
detector:
  kind: amp
  iterations: 6
  learn_scalars: true
  learn_filter: true    # Sᴴ(S Sᴴ + ρI)⁻¹ in place of Sᴴ, with ρ learned in each layer
training:
  steps: 1000
  batch_size: 128
  learning_rate: 0.05
  detection_weight: 0
  validate_every: 200
  validation_slots: 512
evaluation: {slots: 4096}
