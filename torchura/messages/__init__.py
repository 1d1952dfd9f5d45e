"""Long messages, sent as one codeword in each slot of a frame."""

__all__: list[str] = []
