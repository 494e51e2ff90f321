-- Whether a row is of one of some levels or groups, each named by its values of the `keys`.
([{% for column in keys %} {{ column }}::VARCHAR, {% endfor %}] IN (SELECT unnest({{ levels }}))) IS TRUE
