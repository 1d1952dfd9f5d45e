# Pilots that are learned through the detector, for a short code on a small network.
#   torchura train configs/learned_pilots.yaml --out runs/pilots
#   torchura evaluate configs/learned_pilots.yaml codebook=zadoff_chu    # the same detector on other pilots
scenario: {kind: wyner, snr_db: 3, length: 31, codewords: 48}   # a prime length, so that Zadoff-Chu pilots fit too
codebook: {kind: gaussian, trainable: true}
detector: {iterations: 8}
training:
  steps: 1200
  batch_size: 64
  codebook_learning_rate: 0.01
  validate_every: 300
  validation_slots: 512
evaluation: {slots: 8192, fixed_depth: true, theory: false}
