"""The cost of a forest as an area, sampled by judging the clusters of random terminals."""
