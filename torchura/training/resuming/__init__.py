"""Checkpoints, and how a run is recognised as the one that wrote them."""
