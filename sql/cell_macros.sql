-- How one cell is read. The statements that use these see a table `cells`, in which the columns
-- of a source are stacked: `piece` numbers a column of one file, `text` is the cell as it is
-- shown, and `behind` is the number that the file stores for it, if any.

-- Without spaces at its ends, and with accents stored in one way.
CREATE MACRO tidy(text) AS nfc_normalize(regexp_replace(text, '^[\s\pZ]+|[\s\pZ]+$', '', 'g'));

-- Without a unit. Typographers' minus signs, accountants' (5) and mainframes' 5- become -5.
CREATE MACRO bare(text) AS regexp_replace(
    regexp_replace(text, '\pZ?[%$€£]\pZ?', '', 'g'),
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

CREATE MACRO digits(text, mark) AS
    CASE mark WHEN '.' THEN replace(text, ',', '') ELSE replace(replace(text, '.', ''), ',', '.') END;

-- The first reading serves most cells, and is many times quicker.
CREATE MACRO number(text, mark) AS coalesce(
    TRY_CAST(CASE mark WHEN '.' THEN text ELSE digits(text, mark) END AS DOUBLE),
    TRY_CAST(digits(regexp_replace(bare(tidy(text)), '[\pZ''’]', '', 'g'), mark) AS DOUBLE)
);

CREATE MACRO truth(text) AS CASE
    WHEN lower(text) IN ('true', 'yes', 't', 'y') THEN 1
    WHEN lower(text) IN ('false', 'no', 'f', 'n') THEN 0
END;

-- A value label that says why there is no value.
CREATE MACRO is_no_answer(text) AS regexp_matches(
    lower(text),
    'refus|declined|prefer not|(don.?t|do not|not) know|unknown|missing|omitted|inapplicable|'
    || 'no (answer|response)|^(n/?a|dk|invalid|(legitimate |valid )?skip(ped)?)$|'
    || 'not (applicable|answered|ascertained|asked|stated|reached|administered|available)'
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
        WHEN is_no_answer(text) THEN 'no answer'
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
