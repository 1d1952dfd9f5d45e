# Messages of 32 bits in 12 slots, from 16 users at two locations. Each location has a codebook of its own.
#   torchura evaluate configs/messages_small.yaml --out runs/messages_small
#   torchura sweep configs/messages_small.yaml --out runs/messages_small_curve
scenario: {gains: [[1, 0.3], [0.3, 1]], length: 32, antennas: 8}
codebook: {kind: gaussian, unit_norm: true}
detector: {kind: ep}
messages:
  section_bits: 8
  parity: [0, 5, 5, 5, 5, 5, 5, 5, 5, 8, 8, 8]
  users: 16
  ebn0_db: 0
  frames: 10
sweep:
  key: messages.ebn0_db
  values: [-4, -3, -2, -1, 0]
