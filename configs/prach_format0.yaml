# PRACH format 0 in the fading channel of TS 38.104, with 2 antennas at the SNR of its requirement.
# Users send any preamble at any offset here; docs/prach.md has the standard's own test of one user.
# No detector models the frequency offset. It limits the channel error, and moves some users into the next window.
#   torchura evaluate configs/prach_format0.yaml --out runs/prach_format0
scenario:
  kind: prach
  snr_db: -6.6
  length: 839
  antennas: 2
  activity: 0.015625  # one user an occasion, on average
  channel: {kind: fading}
  delays: {kind: tdlc300, subcarrier_spacing: 1250, latest: 9.5e-6, frequency_offset: 400}
codebook: {kind: prach, root_index: 22, shift: 13}
detector: {kind: amp, iterations: 3, denoiser: {kind: matched}}
evaluation: {slots: 1024, decision: {threshold: 11.07}}  # log(64 / 1e-3): at most 0.1% false alarms in noise
