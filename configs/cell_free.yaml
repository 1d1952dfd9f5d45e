# Cell-free with a short code: 400 users and 20 radio units of 3 antennas, in a square kilometre.
#   torchura evaluate configs/cell_free.yaml --out runs/cell_free
scenario: {kind: cell_free, users: 400, radio_units: 20, antennas: 3, length: 40, activity: 0.1}
detector: {kind: ep}
evaluation: {slots: 64, decision: map}
