# What knowing the antennas' correlation is worth.
#   torchura sweep configs/correlated.yaml --out runs/correlated
scenario:
  kind: wyner
  snr_db: -15
  antennas: 4
  channel: {correlation: 0.9}
evaluation: {slots: 32}
sweep:
  key: scenario.channel.correlation
  values: [0, 0.5, 0.9]
  detectors:
    diagonal: {iterations: 15}
    full: {iterations: 15, denoiser: {full_covariance: true}}
