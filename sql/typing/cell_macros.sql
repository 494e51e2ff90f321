-- How one cell is read. `text` is the cell as it is shown, and `behind` is the number that the file
-- stores for it, if any.

-- Without spaces at its ends or the ="..." that keeps a spreadsheet's hands off it, and with accents
-- stored in one way.
CREATE MACRO tidy(text) AS
    nfc_normalize(regexp_replace(text, '^[\s\pZ]*="(.*)"[\s\pZ]*$|^[\s\pZ]+|[\s\pZ]+$', '\1', 'g'));

CREATE MACRO narrow(text) AS
    if(strlen(text) = length(text), text, translate(text, '０１２３４５６７８９．，－＋％', '0123456789.,-+%'));

-- Without a unit. Typographers' minus signs, accountants' (5) and mainframes' 5- become -5.
CREATE MACRO bare(text) AS regexp_replace(
    regexp_replace(narrow(text), '\pZ?[%$€£]\pZ?', '', 'g'),
    '^(?:[−–](.+)|\((.+)\)|(.*\d)-)$', '-\1\2\3'
);

-- Thousands may be grouped by the other mark, a space or an apostrophe, or in lakhs.
CREATE MACRO fits_point(text) AS regexp_full_match(
    text,
    '[+-]?((\d+|[1-9]\d{0,2}((,\d{3})+|([\pZ''’]\d{3})+)|[1-9]\d?(,\d\d)+,\d{3})(\.\d*)?|\.\d+)'
    || '([eE][+-]?\d+)?'
);
CREATE MACRO fits_comma(text) AS regexp_full_match(
    text, '[+-]?((\d+|[1-9]\d{0,2}((\.\d{3})+|([\pZ''’]\d{3})+))(,\d*)?|,\d+)([eE][+-]?\d+)?'
);

CREATE MACRO looks_numeric(text) AS fits_point(trim(text)) OR fits_comma(trim(text));

CREATE MACRO digits(text, mark) AS
    CASE mark WHEN '.' THEN replace(text, ',', '') ELSE replace(replace(text, '.', ''), ',', '.') END;

-- The first reading serves most cells, and is many times quicker.
CREATE MACRO number(text, mark) AS coalesce(
    TRY_CAST(CASE mark WHEN '.' THEN text ELSE digits(text, mark) END AS DOUBLE),
    TRY_CAST(digits(regexp_replace(bare(tidy(text)), '[\pZ''’]', '', 'g'), mark) AS DOUBLE)
);

-- A number, if the rules for text would read the cell as just that; NULL if it is one of the blanks;
-- and else an error. Spaces and '+' sort before '-', and a padded code after '0.'.
-- One CASE round the cast would take half as long again.
CREATE MACRO plain_number(text, blanks) AS coalesce(
    TRY_CAST(text AS DOUBLE),
    CASE WHEN text IS NULL OR list_contains(blanks, text) THEN NULL ELSE error('not plain') END
) * CASE
    WHEN text < '-' AND text <> '' OR text BETWEEN '00' AND '0~' OR contains(text, '_')
        THEN error('not plain')
    ELSE 1::DOUBLE
END;

-- The least number that a top code such as "> 89" or "90+" stands for.
CREATE MACRO top_code(text) AS CASE
    WHEN regexp_full_match(lower(text), '(>|over|above) ?\d+') THEN regexp_extract(text, '\d+')::DOUBLE + 1
    WHEN regexp_full_match(lower(text), '(>=|≥) ?\d+|\d+ ?(\+|(or|and) (more|over|older|above))')
        THEN regexp_extract(text, '\d+')::DOUBLE
END;

-- A value, unless `key` is one of the codes for missing.
CREATE MACRO unless_coded(value, key, codes) AS if(list_contains(codes, key), NULL, value);

CREATE MACRO truth(text) AS CASE
    WHEN lower(text) IN ('true', 'yes', 't', 'y', 'ja', 'oui', 'sí', 'wahr', 'vrai') THEN 1
    WHEN lower(text) IN ('false', 'no', 'f', 'n', 'nein', 'nee', 'non', 'falsch', 'faux') THEN 0
END;

-- A value label that says why there is no value. "Declined a lot" is an answer, so a label that only
-- mentions such words counts if its code is outside any scale, as -9 and 99 are.
CREATE MACRO is_no_answer(text, behind) AS regexp_full_match(
    lower(trim(text)),
    '(\W*((refus(ed|al)|declined?|prefers? not)( to (answer|say|state|respond))?|(don.?t|do not|not) known?|'
    || 'unknown|missing|omitted|inapplicable|suppressed|withheld|redacted|masked|no (answer|response)|'
    || 'n/?a|dk|invalid|(legitimate |valid )?skip(ped)?|'
    || 'not (applicable|answered|ascertained|asked|stated|reached|administered|available|reported)'
    || ')( (data|values?|answer|response))?\W*(or )?)+'
) OR (behind < 0 OR regexp_full_match(behind::VARCHAR, '9+[6-9]\.0')) AND regexp_matches(
    lower(text), 'refus|not know|n.t know|unknown|missing|omitted|applicable|suppress|no answer|not asked'
);

-- What publishers put for a figure that they withhold: a mark, a bound or a range.
CREATE MACRO is_withheld(text) AS regexp_full_match(
    lower(text),
    '[*†‡~^#]+|\[?[cdsx]\]?|supp\w*|withheld|redacted|masked|.*too few.*|n ?<.*|'
    || '([<>≤≥]=?|under|over|below|above|(less|fewer|more) than|[lg][te]) ?[\d.,]+ ?%?|'
    || '\d+ ?(-|–|to) ?\d+ ?%?|\d+ ?(\+|or (less|fewer|more))'
);

-- A date with one separator throughout, so that few formats need be tried.
CREATE MACRO dashed(text) AS regexp_replace(tidy(text), '[-/., ]+', '-', 'g');

-- The offset from UTC at the end of a time, as it is written.
CREATE MACRO offset_of(text) AS
    regexp_extract(text, ':\d\d(?:\.\d+)? ?(Z|UTC|[+-]\d\d(?::?\d\d)?)$', 1);

CREATE MACRO is_dated(text) AS regexp_full_match(
    text,
    '(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](\d\d){1,2}|\d\d[A-Za-z]{3}\d{4}'
    || '|\d\d?[- ][A-Za-z]{3,9}[- ](\d\d){1,2}|[A-Za-z]{3,9} \d\d?,? \d{4})([T ]\d\d?:\d\d.*)?'
);

CREATE MACRO is_lettered(text) AS
    regexp_full_match(text, '[A-Za-z]{1,3}[-_]?\d[\w.]*|\d+[A-Za-z]\d*');

CREATE MACRO kind(text, behind) AS CASE
    WHEN behind IS NOT NULL THEN CASE
        WHEN regexp_full_match(text, '0|-?[1-9]\d{0,14}') THEN 'stored integer'
        WHEN regexp_full_match(text, '\d{16,}') THEN 'long'
        WHEN TRY_CAST(text AS DOUBLE) = behind THEN 'stored'
        WHEN truth(text) IS NOT NULL THEN 'labelled truth'
        WHEN is_no_answer(text, behind) THEN 'no answer'
        ELSE 'labelled'
    END
    WHEN coalesce(text, '') = '' THEN 'empty'
    WHEN regexp_full_match(text, '0|-?[1-9]\d{0,14}') THEN 'integer'
    -- 1.234 is a little over one, or over a thousand.
    WHEN regexp_full_match(bare(text), '[+-]?[1-9]\d{0,2}\.\d{3}') THEN 'either point'
    WHEN regexp_full_match(bare(text), '[+-]?[1-9]\d{0,2},\d{3}') THEN 'either comma'
    WHEN regexp_full_match(text, '0\d+') THEN 'padded'
    WHEN regexp_full_match(text, '0\d+\.\d+') THEN 'padded decimal'
    WHEN regexp_full_match(text, '\d{16,}|\d+[eE]\d+') THEN 'long'
    WHEN regexp_full_match(text, '(0|-?[1-9]\d{0,14})\.0') THEN 'float integer'
    -- What a spreadsheet makes of an id of twelve digits or more.
    WHEN regexp_full_match(text, '\d\.\d{1,5}E\+(1[1-9]|2\d)') THEN 'rounded point'
    WHEN regexp_full_match(text, '\d,\d{1,5}E\+(1[1-9]|2\d)') THEN 'rounded comma'
    WHEN fits_point(bare(text)) THEN if(fits_comma(bare(text)), 'number', 'point')
    WHEN fits_comma(bare(text)) THEN 'comma'
    WHEN regexp_full_match(lower(text), '[+-]?(inf|infinity|∞)') THEN 'infinite'
    WHEN text IN ('NULL', '#N/A', '#NULL!', '\N', '<NA>', 'NaN', 'nan') THEN 'null'
    WHEN text = 'NA' THEN 'NA'
    WHEN lower(text) = 'none' THEN 'none'
    WHEN lower(text) IN (
        'na', 'n/a', 'n.a.', 'nan', 'null', 'missing', '<na>', '#n/a', '#null!',
        '.', '..', '-', '--', '–', '—', '?'
    ) OR text = 'NaT' THEN 'missing'
    WHEN lower(text) IN ('true', 'false') THEN 'true or false'
    WHEN truth(text) IS NOT NULL THEN 'yes or no'
    WHEN is_dated(text) THEN 'date'
    WHEN regexp_full_match(
        lower(text), '[*†‡~^#]+|[<≤]=? ?\d+|\[[a-z]+\]|supp(ressed)?|withheld|redacted|masked'
    ) THEN 'withheld'
    WHEN top_code(text) IS NOT NULL THEN 'top code'
    WHEN is_lettered(text) THEN 'lettered'
    ELSE 'word'
END;

-- Outside an exponent, a cell's kind depends only on whether each digit is a zero.
CREATE MACRO with_ones(text) AS translate(text, '23456789', '11111111');

-- One of a few cells of the same kind, for a list or an id in plain characters and with no colon.
CREATE MACRO rough(text) AS CASE
    WHEN regexp_matches(text, '[;|]|[\[{A-DF-Za-df-z].*,.*,') THEN 'word'
    WHEN regexp_full_match(text, '[\w+/=.@-]{11,}') AND regexp_matches(text, '[A-DF-Za-df-z]')
        AND NOT regexp_matches(text, '^\d\d?-[A-Za-z]') THEN if(is_lettered(text), 'A1', 'word')
    WHEN regexp_full_match(text, '0\d+') THEN '01'
    WHEN NOT contains(text, 'E+') THEN with_ones(text)
END;

-- The time in UTC. A year under 1000 is a misread two-digit one.
CREATE MACRO moment(text, formats) AS list_filter([CASE
    WHEN formats = ['ISO'] THEN CASE
        WHEN NOT regexp_matches(text, '^\d{4}-\d\d-\d\d') THEN NULL
        WHEN offset_of(text) = '' THEN TRY_CAST(text AS TIMESTAMP)
        ELSE make_timestamp(epoch_us(TRY_CAST(text AS TIMESTAMPTZ)))
    END
    ELSE try_strptime(dashed(text), formats)
END], lambda value: year(value) > 1000 OR formats = ['ISO'])[1];

-- Conditions by which the cells that a reading cannot take are found.
CREATE MACRO is_beyond(value, bound) AS abs(value::DOUBLE) >= bound;
CREATE MACRO is_known(value) AS value IS NOT NULL;
CREATE MACRO is_unread(value, text) AS value IS NULL AND text IS NOT NULL;
CREATE MACRO differs(value, other) AS value <> other;
CREATE MACRO is_after(value, last_year) AS year(value) > last_year;
CREATE MACRO has_fractions(items) AS list_bool_or([item <> floor(item) FOR item IN items]);

CREATE MACRO days(length) AS epoch(length) / 86400;
