"""Deduplication: the greedy set and its estimate, as the rows that go, why, and how many."""
