-- Which of a few cells are numbers, and which decimal marks each can be read with.
SELECT text, fits_point(trim(text)) AS fits_point, fits_comma(trim(text)) AS fits_comma
FROM {{ cells }}
WHERE looks_numeric(text)
