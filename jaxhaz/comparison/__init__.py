"""Several models of one data set: their ranking, their average and their extrapolations."""
