"""Text files as people save them give the clean file's table, or one clear message."""

import csv
import gzip
import io
import unicodedata

import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from records import read

from manyarms.estimation import InputError
from manyarms.tasks.read.formats import text

CLEAN = "school,score\n007,1234.5\n7,-2.25\n12E3,3\nNone,\nÉcole,0.5\n"
TABLE = {"score": [1234.5, -2.25, 3, None, 0.5], "school": ["007", "7", "12E3", "None", "École"]}
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
SAME = {
    "plain": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-le"),
    "Windows-1252": CLEAN.encode("cp1252"),
    "decomposed accents": unicodedata.normalize("NFD", CLEAN),
    "gzip": gzip.compress(CLEAN.encode()),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no final newline": CLEAN.strip(),
    "semicolons and decimal commas": EUROPEAN,
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "thousands points": EUROPEAN.replace("1234", "1.234"),
    "thousands spaces": EUROPEAN.replace("1234", "1\u00a0234"),
    "typographic minus": CLEAN.replace("-", "\u2212"),
    "brackets": CLEAN.replace("-2.25", "(2.25)"),
    "trailing minus": CLEAN.replace("-2.25", "2.25-"),
    "sep line": "sep=;\n" + EUROPEAN,
    "title": "Results, by school\nYear: 2024,\n\n" + CLEAN,
    "footer": CLEAN + "\nSource: the ministry, 2024, page 3\n",
    "end-of-file mark": CLEAN + "\x1a",
    "Markdown fence": f"```csv\n{CLEAN}```\n",
    "total": CLEAN + "Total,1235.75\n",
    "empty rows": CLEAN.replace("\n7", "\n\n,\n  \n7"),
    "empty columns": "".join(f",{line},,\n" for line in CLEAN.splitlines()),
    "separator after records only": CLEAN.replace("\n", ",\n").replace(",\n", "\n", 1),
    "header case and spaces": CLEAN.replace("school,score", " SCHOOL ,Score"),
    "spaces after separators": CLEAN.replace(",", ", "),
    "padded label": CLEAN.replace("None", "None "),
    **{f"missing as {word}": CLEAN.replace("None,", f"None,{word}") for word in ("NA", "n/a", ".")},
}
BROKEN = {
    "extra field": (CLEAN.replace("7,-", "7,x,-"), "line 3: 3 fields"),
    "cut short": (CLEAN + "Éco", "line 7: 1 fields"),
    "cut inside quotes": (CLEAN + '"Oak, Up', "line 7: a quote is not closed"),
    "cut gzip": (gzip.compress(CLEAN.encode())[:-12], "cut short"),
    "either number": ("school;score\na;1.234\nb;5\n", 'line 2: "1.234" in column "score" could be'),
    "two decimal marks": ("school;score\na;1,5\nb;2,5\nc;3.5\n", 'line 4: "3.5"'),
    "stray text": (CLEAN.replace(",3", ",n/a."), 'line 4: "n/a." in column "score" is not a n'),
    "line after a line break": ('school,score\n"a\nb",1\nc,x\n', 'line 4: "x"'),
    "infinity": (CLEAN.replace(",3", ",-Inf"), "line 4.* is infinite"),
    "some percentages": ("school,score\na,5%\nb,0.06\n", 'line 2: "5%"'),
    "duplicate headers": ("school,score,score\na,1,2\n", '2 columns are named "score"'),
    "empty": ("", "is empty"),
    "blank": ("\n\n", "is empty"),
    "header only": ("school,score\n", "no rows"),
    "misspelt column": (CLEAN.replace("score", "scores"), 'Did you mean "scores"'),
    "mixed encodings": (
        (CLEAN + "Genève,2\n" * 200).encode() + "Zürich,1\n".encode("cp1252"),
        "set encoding",
    ),
    "another alphabet": (
        ("school,score\n" + "Школа имени Пушкина,1\n" * 20).encode("cp1251"),
        "set encoding",
    ),
    "NUL": (CLEAN.replace("None", "No\0ne"), "line 5 has a NUL"),
    "workbook": (b"PK\x03\x04rest", "cut short, damaged"),
    "long field": (CLEAN + "x" * 100_001 + ",1\n", "limit is 100,000"),
    "many columns": ("school,score" + ",c" * 20_000 + "\na,1\n", "limit is 20,000"),
}


@pytest.fixture
def saved(tmp_path):
    def save(content, name="records.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.mark.parametrize("kind", SAME)
def test_the_same_table(saved, kind):
    assert read(saved(SAME[kind]))[0] == TABLE


@pytest.mark.parametrize("kind", BROKEN)
def test_one_clear_message(saved, kind):
    content, message = BROKEN[kind]
    with pytest.raises(InputError, match=f"records.csv.*{message}"):
        read(saved(content))


def test_quotes_and_brackets_in_the_name(saved):
    assert read(saved(CLEAN, 'St Mary\'s "final" [2].CSV'))[0] == TABLE


def test_rows_that_are_not_records_are_counted(saved):
    ledger = read(saved(CLEAN + ",\n\nTotal,9\n"))[1]
    assert (ledger.rows, ledger.skipped) == (5, {"no values at all": 2, "a footer or total": 1})


def test_empty_columns_at_the_end_cannot_hide_a_lost_field(saved):
    table, ledger = read(saved("school;age;score;;\na;9;1;;\nb;2;;\nc;9;3;\nd;9;4;;\ne;9;5;;\n"))
    assert (table["score"], ledger.skipped) == ([1, 3, 4, 5], {"a field too few": 1})
    assert "line 3" in ledger.cautions[0]


def test_a_school_called_total_is_not_a_footer(saved):
    table, ledger = read(saved("school,score\nTotal,1\na,2\nTotal,3\n"))
    assert table["score"] == [1, 2, 3]
    assert "labelled as a total" in ledger.cautions[0]


def test_a_late_change_of_type_is_not_missed(saved):
    table = read(saved("school,score\n" + "1,1\n" * 250_000 + "00123,2.6\n"))[0]
    assert (len(table["score"]), table["school"][-1], table["score"][-1]) == (250_001, "00123", 2.6)


@pytest.mark.parametrize("decimal, value", [(".", 1.234), (",", 1234)])
def test_the_decimal_setting_settles_a_doubt(saved, decimal, value):
    assert read(saved("school;score\na;1.234\n"), {"decimal": decimal})[0]["score"] == [value]


@pytest.mark.parametrize(
    "header, labels, expected, told",
    [
        ("school,score", ["12", "NA", "7"], ["12", None, "7"], "NA was"),
        ('"school","score"', ['"Oak"', "NA", '"Elm"'], ["Oak", None, "Elm"], ""),
        ("school,score", ["EU", "NA", "SA"], ["EU", "NA", "SA"], "a code for missing"),
    ],
)
def test_a_bare_na_among_labels(saved, header, labels, expected, told):
    table, ledger = read(saved(f"{header}\n" + "".join(f"{each},1\n" for each in labels)))
    assert table["school"] == expected
    assert told in " ".join(ledger.cautions)


labels = st.text("abcÉü0127E.,;|'\" \n\t-=", min_size=1, max_size=6).filter(
    lambda s: s == s.strip()
)


@settings(max_examples=20, phases=[Phase.generate])
@given(
    rows=st.lists(st.tuples(labels, st.none() | st.integers(-(10**9), 10**9)), min_size=1),
    delimiter=st.sampled_from(",;\t|"),
    marks=st.sampled_from([("", "."), (",", "."), ("", ","), (".", ","), (" ", ",")]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    title=st.booleans(),
)
def test_random_dialects(
    tmp_path_factory, rows, delimiter, marks, encoding, ending, quoting, title
):
    def number(cents):
        return (
            "" if cents is None else f"{cents / 100:,.2f}".translate({44: marks[0], 46: marks[1]})
        )

    rows = [*((f"{j}s{label}s", cents) for j, (label, cents) in enumerate(rows)), ("last", 1)]
    text = io.StringIO(newline="")
    writer = csv.writer(text, delimiter=delimiter, quoting=quoting)
    writer.writerows([["Results 2024"], []] * title + [["School", "Score"]])
    writer.writerows((label, number(cents)) for label, cents in rows)
    path = tmp_path_factory.mktemp("dialect") / "records.csv"
    path.write_bytes(text.getvalue().replace("\r\n", ending).encode(encoding))
    assert read(path)[0] == {
        "school": [label for label, _ in rows],
        "score": [None if cents is None else cents / 100 for _, cents in rows],
    }


LONG = "school,year,score\n" + "".join(f"s{j % 7},2024,{j}\n" for j in range(1000))


@pytest.mark.parametrize(
    "row, message",
    [
        ("s3,2024,500,", "line 502: 4 fields"),
        ("s3,2024,5,00", "line 502: 4 fields"),
        ("s3,500", "line 502: 2 fields"),
        ("s3,2024,x", 'line 502: "x"'),
        ('s3,2024,"500\ns4,2024,1\ns5,2024,2"', "line 502: a quote opens here"),
    ],
)
def test_a_fault_deep_in_a_long_file(saved, row, message):
    with pytest.raises(InputError, match=message):
        read(saved(LONG.replace("s3,2024,500", row)))


@pytest.mark.parametrize("row", ["", ",,", " , ,"])
def test_an_empty_row_deep_in_a_long_file_is_counted(saved, row):
    ledger = read(saved(LONG.replace("s3,2024,500", row)))[1]
    assert (ledger.rows, ledger.skipped) == (999, {"no values at all": 1})


@pytest.mark.parametrize(
    "last, rows", [("All schools", 1000), ("State total", 1000), ("All Saints", 1001)]
)
def test_a_last_row_for_all_schools_is_no_school(saved, last, rows):
    assert read(saved(f"{LONG}{last},2024,5\n"))[1].rows == rows


def test_another_columns_codes_do_not_set_the_decimal_mark(saved):
    with pytest.raises(InputError, match="could be a decimal"):
        read(saved("school;score;topic\na;900;1.2\nb;1.005;3.1\n"))
    answers = 'school,score,race\na,900,"1,3"\nb,"1,005",2\n'
    assert read(saved(answers))[0]["score"] == [900, 1005]


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
@pytest.mark.parametrize("size", range(40, 44))
def test_the_first_accent_may_lie_in_a_later_block(saved, monkeypatch, size, encoding):
    monkeypatch.setattr(text, "BLOCK", size)
    content = "school,score\n" + "Oak,1\n" * 20 + "Zoë Müller,2\n" * 9
    assert read(saved(content.encode(encoding)))[0]["school"][-1] == "Zoë Müller"


def test_unused_columns_may_share_a_name(saved):
    assert read(saved("flag,school,flag,score\n,a,,1\n"))[0] == {"score": [1], "school": ["a"]}


def test_a_format_that_cannot_be_read_is_named(saved):
    with pytest.raises(InputError, match="save its table as CSV"):
        read(saved(gzip.compress(b"X\n\0\0\0\3\0\4\3\1"), "a.rds"))
