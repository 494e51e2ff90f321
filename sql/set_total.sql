-- The pattern of a total's label, which the readers share.
SET VARIABLE total = $pattern;
