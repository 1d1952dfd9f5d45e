"""Plumbing that every package shares: errors, argument checks, tensors, files and memory."""

__all__: list[str] = []
