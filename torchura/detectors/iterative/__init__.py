"""All that surrounds the step of an iterative detector. Start at `base.py`."""
