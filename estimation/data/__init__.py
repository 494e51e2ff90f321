"""From a data frame to the arrays that the four stages work on."""
