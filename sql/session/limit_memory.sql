-- Set the memory past which DuckDB spills. Without a limit, it may take most of the machine's.
{% if limit %} SET memory_limit = {{ limit }} {% else %} RESET memory_limit {% endif %}
