"""Converts the data that users pass in memory into validated arrays, items and networks."""
