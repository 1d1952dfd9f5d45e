# More users than symbols: 48 of 512 users send at once, in 32 symbols. Many antennas make that possible.
#   torchura evaluate configs/overloaded.yaml --out runs/overloaded
scenario:
  gains: [[1]]
  activity: 0.09375
  codewords: 512
  length: 32
  antennas: 32
  noise_var: 0.03125
codebook: {kind: gaussian, unit_norm: true}
detector: {kind: ep}
evaluation: {slots: 128, decision: map}
