-- The first labels of one column.
SELECT label FROM {{ labels }} WHERE place = {{ place }} LIMIT {{ most }}
