-- Which rows of one piece hold a cell of the given kinds, or with one of the given units.
WITH wanted AS (
    SELECT text FROM (SELECT DISTINCT text, behind::DOUBLE AS behind FROM cells)
    WHERE list_contains($kinds::VARCHAR[], kind(if($tidy, tidy(text), text), behind))
        AND NOT list_contains($codes::VARCHAR[], if($tidy, tidy(text), text))
        AND ($unit = '' OR contains(text, $unit))
)
SELECT row FROM (SELECT text, row_number() OVER () - 1 AS row FROM cells)
WHERE text IN (FROM wanted);
