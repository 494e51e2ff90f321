-- A label, or the one that `changes` puts in its place. The cast to an ENUM is a quick lookup.
{% set place %} enum_code(TRY_CAST({{ label }}::VARCHAR AS ENUM({{ changes.keys() | commas }}))) {% endset -%}
if({{ place | sql }} IS NULL, {{ label }}::VARCHAR, ({{ changes.values() }}::VARCHAR[])[{{ place | sql }} + 1::BIGINT])
