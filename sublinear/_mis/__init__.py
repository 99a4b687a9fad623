"""The greedy independent set: the public calls, the estimator and its planner."""
