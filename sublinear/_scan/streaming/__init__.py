"""Exact neighbour search in few passes over the rows, and in bounded memory."""
