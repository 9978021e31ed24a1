"""What the families and the `Fit` share: names, intervals, partitions and parts of figures."""
