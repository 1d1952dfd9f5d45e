"""What `train` gives to Lightning's Trainer: its devices, processes and callbacks."""
