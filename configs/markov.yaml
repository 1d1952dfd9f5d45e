# What it is worth to know that users stay active for several slots.
#   torchura sweep configs/markov.yaml --out runs/markov
scenario:
  gains: [[1]]
  activity: 0.1
  codewords: 512
  length: 96
  antennas: 2
  noise_var: 0.01
  traffic: {kind: markov, stay: 0.82, slots: 8}
codebook: {unit_norm: true}
evaluation: {slots: 64}   # sequences
sweep:
  key: scenario.length
  values: [80, 96, 112]
  detectors:
    independent: {iterations: 20, traffic: {kind: groups, size: 1}}
    past: {iterations: 20}
    past and future: {iterations: 20, traffic: {kind: markov, stay: 0.82, slots: 8, causal: false}}
