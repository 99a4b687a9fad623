"""A greedy prefix and an oracle for each kind of graph, and the choice among them."""
