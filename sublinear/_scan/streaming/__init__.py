"""Exact neighbour search on stored rows, in few passes over the data and in bounded memory."""
