"""The Bayes denoiser of a scenario's true channel, as a mixture of Gaussians."""
