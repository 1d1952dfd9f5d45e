"""Networks that correct the Bayes denoiser."""
