"""Validates one input under a named metric, and converts it to one of four forms of rows."""
