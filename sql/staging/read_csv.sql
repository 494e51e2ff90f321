-- The one reading of a text file. Every field is read as text, and nothing is guessed. Spare columns
-- show a row that is too long, and NULL one that is too short. The columns in `numbers` are cast at
-- once, and the reading stops at any cell of theirs that the rules for text might take otherwise.
{% set fields %}{% for j in range(room) %} f{{ j }}, {% endfor %} NULL{% endset %}
SELECT
    {% for j in places %}
    {% if j in numbers %} plain_number(f{{ j }}, {{ blanks }}::VARCHAR[]) {% else %} f{{ j }} {% endif %} AS c{{ j }},
    {% endfor %}
    {% if room == width %}
    {{ width }} AS _fields, false AS _has_spare,
    {% else %}
    CASE WHEN f{{ width }} IS NULL AND f{{ width - 1 }} IS NOT NULL THEN {{ width }}
        ELSE list_count([{{ fields | sql }}])
    END::SMALLINT AS _fields,
    f{{ width }} IS NOT NULL
        AND trim(concat({% for j in range(width, room) %} f{{ j }}, {% endfor %} '')) <> '' AS _has_spare,
    {% endif %}
    {% if is_careful %}
    -- The text of a row that takes several lines.
    nullif(regexp_extract(concat_ws({{ delimiter }}, {{ fields | sql }}), '(?s).*\n.*'), '') AS _text,
    {% endif %}
FROM read_csv(
    {{ path }}, columns = { {% for j in range(room) %} 'f{{ j }}': 'VARCHAR', {% endfor %} },
    delim = {{ delimiter }}, skip = {{ skip }}, header = false, auto_detect = false,
    hive_partitioning = false, compression = 'none', quote = '"', escape = '"', comment = '',
    nullstr = {{ null }}, allow_quoted_nulls = false, null_padding = {{ room > width }},
    strict_mode = true, store_rejects = {{ is_careful }}, parallel = {{ not is_careful }},
    max_line_size = {{ longest }}, buffer_size = {{ 2 * longest }}
)
