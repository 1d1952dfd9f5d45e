# The paper's full-size hexagonal network, at an SNR low enough for errors to be counted.
scenario: {kind: hexagonal, snr_rx_db: -22}
codebook: {kind: gaussian, seed: 0}
detector: {kind: amp, iterations: 10}
evaluation: {slots: 32, seed: 1}
