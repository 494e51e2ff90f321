-- Where each row of one reading stands in the sources, by its digest. A row that is no record has
-- a reason, and its key, in place of a digest.
COPY (
    SELECT _row, {{ digest }} AS digest, NULL::VARCHAR AS reason, NULL::VARCHAR[] AS key FROM {{ records }}
    {% if totals %}
    UNION ALL
    SELECT _row, NULL, {{ total }}, [{% for column in key %} {{ column }}::VARCHAR, {% endfor %}]
    FROM {{ everything }} WHERE _row IN (SELECT _row FROM {{ totals }})
    {% endif %}
    {% for reason, rows in others.items() %}
    UNION ALL SELECT unnest({{ rows }}::BIGINT[]), NULL, {{ reason }}, NULL
    {% endfor %}
) TO {{ path }} (FORMAT parquet, COMPRESSION uncompressed, PARQUET_VERSION v2, DICTIONARY_SIZE_LIMIT 0)
