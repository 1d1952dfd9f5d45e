# 100 radio units of 4 antennas, correlated by local scattering. The denoiser knows each 4 × 4 covariance.
#   torchura evaluate configs/cell_free_correlated.yaml --out runs/cell_free_correlated
scenario:
  kind: cell_free
  users: 100
  radio_units: 100
  antennas: 4
  length: 10
  activity: 0.15
  power_dbm: 0
  channel: {angular_spread_deg: 15}
detector: {kind: ep, denoiser: {full_covariance: true}}
evaluation: {slots: 64, decision: map}
