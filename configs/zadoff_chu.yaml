# Short 3GPP preambles, which plain AMP decodes badly.
#   torchura evaluate configs/zadoff_chu.yaml --out runs/zadoff_chu
scenario: {kind: wyner, snr_db: -5, length: 139, codewords: 278}
codebook: {kind: zadoff_chu}
detector: {kind: vamp, iterations: 15}
evaluation: {slots: 256}
