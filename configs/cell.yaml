# The PRACH of a 10 MHz LTE cell, for finding preambles in IQ samples:
#   torchura detect configs/cell.yaml --input capture.sigmf-meta --out runs/capture
version: 1
cell:
  standard: lte
  format: 0
  sample_rate: 15.36e6
  carrier_prbs: 50
  offset_prbs: 22              # prach-FreqOffset
  root_index: 0                # rootSequenceIndex
  zero_correlation_config: 12  # N_CS = 119
  antennas: 1
detection:
  offset: 0     # the sample at which the first occasion's prefix starts
  period: null  # the samples from one occasion to the next, such as 153600 for 10 ms
