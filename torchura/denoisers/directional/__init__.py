"""A denoiser that learns where channels come from: its posterior, its fit, and the module that holds both."""
