"""What is printed, drawn and stored of a measurement."""
