# The hexagonal network on a codebook that is never stored: the fastest way to count rare errors.
#   torchura evaluate configs/fourier.yaml --out runs/fourier
scenario: {kind: hexagonal, snr_rx_db: -21}
codebook: {kind: fourier}
detector: {kind: vamp, tolerance: 0.01}
evaluation: {target_errors: 100, slots: 2000}
