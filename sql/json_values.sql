-- The values at the given pointers, as text, and which of them the file writes as numbers.
SELECT json_extract_string(json, $pointers::VARCHAR[]) AS text,
    json_type(json, $pointers::VARCHAR[]) AS type
FROM objects;
