# The benchmark of Fengler, Haghighatshoar, Jung and Caire (arXiv:1910.11266, figure 8): 96 bits in 32 slots of
# 100 symbols, at 300 antennas. docs/messages.md has the results. The sweep decodes 40 frames.
#   torchura evaluate configs/messages.yaml --out runs/messages
#   torchura evaluate configs/messages.yaml messages.users=300 messages.ebn0_db=-5.5 --out runs/messages_300
#   torchura sweep configs/messages.yaml --out runs/messages_curve
scenario: {gains: [[1]], length: 100, antennas: 300}
codebook: {kind: gaussian, unit_norm: true}
detector: {kind: ep, iterations: 12}  # more do not raise the scores of true messages
messages:
  section_bits: 12
  parity: [0, 9, 9, 9, 9, 9, 9, 9, 9, 9, 9, 9, 9, 9, 9, 9, 9, 9, 9, 9, 9, 9, 9, 9, 9, 9, 9, 9, 9, 12, 12, 12]
  users: 100
  ebn0_db: -9.5
  frames: 10
sweep:
  key: messages.ebn0_db
  values: [-11, -10.5, -10, -9.5]
