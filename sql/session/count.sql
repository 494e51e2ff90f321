-- The number of rows that each of several statements selects.
SELECT [{% for select in selects %} (SELECT count(*) FROM ({{ select }})), {% endfor %}] AS counts
