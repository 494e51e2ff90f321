-- The outer hash stirs the inner one, or two rows could swap a value and keep their sum.
SELECT hash(hash(*COLUMNS(*))) AS digest FROM incoming;
