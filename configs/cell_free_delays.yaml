# The hexagonal network on 256 subcarriers: multipath, and the time that light takes to each radio unit.
#   torchura evaluate configs/cell_free_delays.yaml --out runs/cell_free_delays
scenario:
  kind: hexagonal
  snr_rx_db: -14
  length: 256
  codewords: 16
  activity: 0.1
  delays: {kind: exponential, delay_spread: 50e-9, subcarrier_spacing: 30e3}
codebook: {kind: gaussian, unit_norm: true}
detector: {kind: amp, iterations: 6, denoiser: {kind: matched}}
evaluation: {slots: 128}
