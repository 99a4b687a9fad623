"""The greedy maximal independent set (MIS): the public calls, the estimator and its planner."""
