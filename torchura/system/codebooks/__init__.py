"""The codewords, as linear maps from X to Y."""
