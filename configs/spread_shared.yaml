# One denoiser for every network, trained on spread users. The model can then be used on any other scenario.
#   torchura train configs/spread_shared.yaml --out runs/shared
#   torchura evaluate spread scenario.snr_rx_db=-15 --model runs/shared/model.pt
scenario: {kind: spread}
detector:
  iterations: 8
  denoiser: {kind: shared}
training:
  schedule: decoupled     # on r = x + noise, with one slot at each layer's noise level
  vary: {snr_rx_db: [-15, 0]}   # the stronger links of other layouts then look familiar; null trains at one SNR
  steps: 600
  batch_size: 8
  learning_rate: 0.04
  detection_weight: 2
  validate_every: 300
  validation_slots: 32
evaluation: {slots: 1024}
