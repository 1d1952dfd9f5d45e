# AMP and its baselines on the same slots, with a code short enough for the covariance-based detector.
#   torchura sweep configs/baselines.yaml --out runs/baselines
scenario: {kind: wyner, length: 64, codewords: 128, antennas: 4}
codebook: {kind: gaussian, unit_norm: true}
evaluation: {slots: 128, calibration_slots: 64}
sweep:
  key: scenario.snr_db
  values: [-12, -9, -6, -3]
  detectors:
    amp: {kind: amp, iterations: 20}
    separated: {kind: separated, iterations: 20}
    covariance: {kind: covariance}
    amp_lmmse: {kind: lmmse, detector: {kind: amp, iterations: 20}}
