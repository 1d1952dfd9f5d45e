# Where users stand, and how many sent the same codeword, from the posterior of the matched denoiser.
#   torchura evaluate configs/users.yaml --out runs/users
scenario:
  kind: hexagonal
  snr_rx_db: 0
  length: 256
  codewords: 16
  activity: 0.5
  antennas: 4
  channel: {spread: true, collisions: true}
detector: {kind: amp, denoiser: {kind: matched}}
evaluation: {slots: 64}
