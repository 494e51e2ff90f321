-- The rows of a join, or of one of its sides, and how many different rows of each side they use.
-- The join takes the place of `joined`, and the second count is repeated for each side.
SELECT count(*), count(DISTINCT row(side)) FROM joined;
