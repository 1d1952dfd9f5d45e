"""Importance sampling: slots in which errors are common, and the weights that undo that exactly."""
