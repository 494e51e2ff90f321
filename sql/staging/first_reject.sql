-- The first line that could not be read.
SELECT error_type::VARCHAR AS fault, line_byte_position AS position, csv_line AS text
FROM reject_errors
WHERE scan_id = (SELECT max(scan_id) FROM reject_scans)
ORDER BY line
LIMIT 1
