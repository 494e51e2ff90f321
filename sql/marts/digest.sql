-- A digest of a row's values. The outer hash stirs the inner one, or two rows could swap a value and
-- keep their sum. A database may list the same items in any order.
hash(hash(
    {% for column, is_list in columns.items() %}
    {% if is_list %} hash(list_sort({{ column }})) {% else %} {{ column }} {% endif %} {% if not loop.last %},{% endif %}
    {% endfor %}
))
