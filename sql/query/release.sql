-- What follows the query does not depend on the order of the rows.
RESET threads;
RESET errors_as_json;
