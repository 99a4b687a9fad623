"""The metrics, the kinds of input that they apply to, and the embedding of rows as vectors."""
