"""State evolution in closed form, for the Bayes denoiser on Gaussian channels."""
