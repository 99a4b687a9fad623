"""Input validation: the arguments of each public call become checked data of a few forms."""
