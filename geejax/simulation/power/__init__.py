"""Large-sample power, and the number of clusters that a trial needs."""
