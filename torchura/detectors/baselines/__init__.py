"""The detectors that message passing is compared with."""
