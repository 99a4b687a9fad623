"""What all layers share: the run, checks of options, binomial bounds, plots and small helpers."""
