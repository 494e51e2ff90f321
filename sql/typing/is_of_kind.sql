-- Whether a cell is of one of some kinds, has a given sign, and is not one of the codes for missing.
list_contains({{ kinds }}, kind({{ text }}, {{ behind }}::DOUBLE)) AND contains({{ text }}, {{ sign }})
    AND NOT list_contains({{ codes }}::VARCHAR[], {{ text }})
