-- The codes behind a column's value labels, in the labels' order.
SET VARIABLE {{ name }} = {{ codes }}
