"""Drawing slots."""
