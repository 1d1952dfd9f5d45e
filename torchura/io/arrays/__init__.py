"""Arrays in the files that people have: NumPy, PyTorch, MATLAB and CSV. Start at `reader.py`."""
