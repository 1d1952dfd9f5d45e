# A crowded short PRACH format: about ten users on 64 preambles, with multipath, shadowing and timing offsets.
#   torchura sweep configs/prach_crowded.yaml --out runs/prach_crowded
scenario:
  kind: prach
  length: 139
  antennas: 4
  activity: 0.15
  channel: {shadowing_db: 6}
  delays: {kind: tdlc300, subcarrier_spacing: 30e3, latest: 2.4e-6}  # 10 samples
codebook: {kind: prach, root_index: 0, shift: 23}
evaluation: {slots: 256, decision: {fa: 1e-3}, always_calibrate: true, calibration_slots: 256, theory: false}
sweep:
  key: scenario.snr_db
  values: [-10, -5, 0, 5]
  detectors:
    amp: {kind: amp, denoiser: {kind: matched}}
    correlator: {kind: correlator}
