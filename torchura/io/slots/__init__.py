"""Recorded slots coming in, and detections going out."""
