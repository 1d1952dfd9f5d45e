# One cell with path loss, the most common set-up in activity detection: 2000 users, of whom about 100 send at once.
#   torchura evaluate configs/one_cell.yaml --out runs/one_cell
scenario: {kind: one_cell, users: 2000, activity: 0.05, length: 110, antennas: 16}
detector: {kind: ep}
evaluation: {slots: 32, decision: map}
