# Zadoff-Chu sequences of length 139. Their columns are far from independent, so the detector is VAMP.
# These are not the preambles of 5G; configs/prach_crowded.yaml has those.
#   torchura evaluate configs/zadoff_chu.yaml --out runs/zadoff_chu
scenario: {kind: wyner, snr_db: -5, length: 139, codewords: 278}
codebook: {kind: zadoff_chu}
detector: {kind: vamp, iterations: 15}
evaluation: {slots: 256}
