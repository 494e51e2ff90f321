-- A stored count of days or seconds: as a length of time, or as a date or a moment since an `epoch`.
{% set length %} to_microseconds(TRY_CAST({{ count }}::DOUBLE * {{ seconds }} * 1e6 AS BIGINT)) {% endset %}
{% if not epoch %} {{ length | sql }}
{% elif is_date %} try(({{ epoch }}::TIMESTAMP + {{ length | sql }})::DATE)
{% else %} try({{ epoch }}::TIMESTAMP + {{ length | sql }})
{% endif %}
