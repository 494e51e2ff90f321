"""From each row's influence on the estimates to variances, intervals, tests and flags."""
