-- Free the space of a table that has served.
DROP TABLE IF EXISTS {{ table }}
