# PRACH format 0 in the fading channel of TS 38.104, with 2 antennas at the SNR of its requirement.
# Users send any preamble, at any offset and carrier error here; docs/prach.md has the standard's own test of one user.
#   torchura evaluate configs/prach_format0.yaml --out runs/prach_format0
scenario:
  kind: prach
  snr_db: -6.6
  length: 839
  antennas: 2
  activity: 0.015625  # one user an occasion, on average
  channel: {kind: fading}
  delays: {kind: tdlc300, subcarrier_spacing: 1250, latest: 9.5e-6, frequency_spread: 400}
codebook: {kind: prach, root_index: 22, shift: 13}
detector: {kind: pursuit}
evaluation: {slots: 1024, decision: {threshold: 6.1}}  # a PRACHCell's, for at most 0.1% false alarms in noise
