"""One iteration of AMP, VAMP or EP as a module. Each of `amp.py`, `vamp.py` and `ep.py` holds its equations."""
