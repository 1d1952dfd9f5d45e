"""State evolution on samples, for any denoiser and channel, and at a finite length."""
