SELECT json_deserialize_sql($tree::JSON);
