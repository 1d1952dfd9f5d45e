"""How a user's signal reaches the antennas: fading, correlation and delays."""
