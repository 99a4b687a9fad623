"""The metrics, the kinds of input that they measure, and their embedding as plain vectors."""
