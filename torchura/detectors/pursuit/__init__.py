"""Matching pursuit: the `candidates` to choose from, the `fit` of those chosen, and the `search` that joins them."""

from torchura.detectors.pursuit.search import MatchingPursuit

__all__ = ["MatchingPursuit"]
