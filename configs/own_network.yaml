# A network of your own. File names are relative to this file.
#   torchura evaluate configs/own_network.yaml --out runs/own
scenario:
  kind: custom
  gains: {file: own_network_gains.csv, db: true}    # one row for each location, one column for each radio unit
  activity: [0.02, 0.05, 0.03]
  codewords: [512, 256, 512]
  length: 256
  antennas: 4
  noise_var: 4e-12
detector: {iterations: 12}
evaluation:
  slots: 64
  decision: {fa: 1e-3}
  cluster_size: 2                                   # also measure the downlink rate
