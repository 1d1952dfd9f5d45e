"""Config keys over several values, for several detectors on the same slots. Start at `run.py`."""
