"""The PRACH of LTE and 5G NR, from IQ samples to preambles."""

__all__: list[str] = []
