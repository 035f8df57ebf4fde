"""From the option `totals` and the targets to what a simulation sums."""
