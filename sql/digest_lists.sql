-- A database may list the same items in any order.
SELECT hash(list_sort(items)) AS digest FROM incoming;
