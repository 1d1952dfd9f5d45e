"""The optimiser, and what each step trains at which rate."""
