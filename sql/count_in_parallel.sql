-- Counts do not depend on the order of the rows.
RESET threads;
