"""Carrying a detector to another network."""
