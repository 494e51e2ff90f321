-- A stored value as text. Whole numbers have no decimal places, whatever their type.
{% if kind in ('DOUBLE', 'FLOAT') %}
CASE
    WHEN isnan({{ value }}) THEN NULL
    WHEN {{ value }} = floor({{ value }}) AND abs({{ value }}) < 9e18 THEN {{ value }}::BIGINT::VARCHAR
    ELSE {{ value }}::VARCHAR
END
{% elif kind.startswith('DECIMAL') %} regexp_replace({{ value }}::VARCHAR, '\.0*$|(\.\d*?)0+$', '\1')
{% elif kind == 'BOOLEAN' %} CASE WHEN {{ value }} THEN 'True' WHEN NOT {{ value }} THEN 'False' END
{% else %} {{ value }}::VARCHAR
{% endif %}
