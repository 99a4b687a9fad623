"""Reads one input under a named metric into one of four checked forms of rows."""
