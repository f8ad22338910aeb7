import io
import zipfile

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpusim.jobs.data import ArrayFile, Dialect, files, layout, table
from gpusim.jobs.data.table import DataTable

CLEAN = "name,Größe,pd\nMüller,1250000,0.012\nAcme,-35000.5,0.007\nZed,980,0.1\n"
SIZES, CHANCES = [1250000, -35000.5, 980], [0.012, 0.007, 0.1]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, *names, **dialect):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        found = DataTable(path, Dialect(**dialect), names)
        return [found.column(name).tolist() for name in names] or found.whole().tolist()

    return read


SAVED_FORMS = {
    "clean": CLEAN,
    **{code: CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    **{code: GERMAN.encode(code) for code in ("cp1252", "cp850", "mac_roman")},
    "decomposed accents": CLEAN.replace("ö", "o\u0308"),
    "CRLF and Ctrl-Z": CLEAN.replace("\n", "\r\n") + "\x1a",
    "CR": CLEAN.replace("\n", "\r"),
    "Excel's Unicode text": GERMAN.replace(";", "\t").encode("utf-16"),
    "declared delimiter": "sep=;\n" + GERMAN,
    "bars": CLEAN.replace(",", " | "),
    "aligned by spaces": "# " + CLEAN.replace(",", "   "),
    "stray spaces": CLEAN.replace(",", " ,\xa0").replace("\n", " \n"),
    "letter case": CLEAN.replace("Größe,pd", "GRÖSSE,PD"),
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n,,\n"),
    "title": "Loans, as of 2030\nRate,0.05\n\n" + CLEAN,
    "title with a column's name": "pd;;\n" + GERMAN,
    "comments": "# made by a script\n" + CLEAN.replace("Zed", "# checked\nZed"),
    "a comment with a comma": CLEAN.replace("Zed", "# checked, and sound\nZed"),
    "rows numbered with hashes": "n,Größe,pd\n# 1,1250000,0.012\n# 2,-35000.5,.007\n# 3,980,.1",
    "names like totals": CLEAN.replace("Müller", "Total SA").replace("Zed", "All Stars"),
    "a last row with no name": CLEAN.replace("Zed", ""),
    "a name with a hash": CLEAN.replace("Acme", "#12"),
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "a margin": "".join(f";{line}\n" for line in GERMAN.splitlines()),
    "quoted text": CLEAN.replace("Acme", '"Acme, Inc.\nsee ""notes"""'),
    "thousands": CLEAN.replace("1250000", '"1,250,000"').replace("-35000.5", '"(35,000.50)"'),
    "lakhs": CLEAN.replace("1250000", '"12,50,000"'),
    "German thousands": GERMAN.replace("1250000", "1.250.000")
    .replace("-35000", "35.000")
    .replace(",5;", ",5-;"),
    "French thousands": GERMAN.replace("1250000", "1\u202f250\u202f000").replace("-", "\u2212"),
    "units": "Größe;pd\n1250000 €;1,2%\n-35000,5 €;0,7 %\n980 €;10%\n",
    "full width": CLEAN.replace("0.1\n", "\uff10\uff0e\uff11\n"),
}


@pytest.mark.parametrize("form", SAVED_FORMS)
def test_each_saved_form_gives_the_clean_numbers(read, form):
    assert read(SAVED_FORMS[form], "Größe", "pd") == [SIZES, CHANCES]


@pytest.mark.parametrize(
    ("name", "code"), [("сумма", "cp1251"), ("金額", "cp932"), ("część", "cp1250")]
)
def test_the_wanted_name_settles_the_code_page(read, name, code):
    assert read(f"{name};x\n1,5;2\n".encode(code), name) == [[1.5]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("0.007", ""), "line 3, column 'pd': the cell is empty; fill it in"),
        (CLEAN.replace("0.007", "NaN"), "line 3, column 'pd': 'NaN' is a missing value"),
        (CLEAN.replace("0.007", "low"), "line 3, column 'pd': 'low' is not a number"),
        (CLEAN.replace("0.007", "0.7%"), "line 3, .*'0.7%' is not in the unit of '0.012'"),
        (CLEAN.replace("0.007", "0,007"), "line 3: .* has 4 cells, and the header has 3; put quot"),
        (CLEAN.replace("Acme,", ""), "line 3: .* has 2 cells, and the header has 3"),
        (GERMAN.replace("0,1", "0.1"), "line 4, .*'0.1' has another decimal mark"),
        (CLEAN + "Total,1215979.5,0.119\n", "line 5: the row 'Total' seems to sum up"),
        (CLEAN.replace("Müller", "Total,1,0.119\nMüller"), "line 2: the row 'Total' seems"),
        (CLEAN.replace("Zed", "Retail Total,1,0.019\nZed"), "line 4: the row 'Retail Total'"),
        ("a,pd\nb,1\nc,2\nSubtotal,3\nd,3\ne,4\nSubtotal,7\n", "line 4: the row 'Subtotal'"),
        (CLEAN + "Mean,1,0.04\nSD,1,0.05\n", "line 5: the row 'Mean' seems to sum up"),
        (CLEAN + "All,1,0.119\n", "line 5: the row 'All' seems to sum up"),
        (CLEAN + ",1,0.119\n", "line 5: the row with a blank seems to sum up"),
        (CLEAN.replace("Acme", "# Acme"), "line 3: the row '# Acme' may be a comment or data"),
        ('pd,note\n0.1,"5 inch\n0.2,a\n0.3,b\n', "line 2: a quote is opened and not closed"),
        ('a,pd\n"two\nlines",0.1\nb,\n', "line 4, column 'pd': the cell is empty"),
        (CLEAN.replace("name", "pd"), "has 'pd' over columns 1, 3; rename"),
        (CLEAN.replace("pd", "pds"), "no column 'pd'; did you mean 'pds'"),
        ("a;pd\nx;1.234\ny;12\n", r"line 2, .*'1.234' is 1.234 with .* and 1234 with decimal"),
        ('a,pd\nx,"1,234"\n', r"'1,234' is 1234 with .* and 1.234 with decimal"),
        ("a;b;pd\n0.5;0,5;1,234\n", "give one of those"),
        ("pd\n0.1\n\n0.2\n0.3\n", "line 3: in a table of one column, a blank line may be"),
        ('pd\n""\n0.2\n', "line 2: in a table of one column"),
        ("1,2,3\n4,5,6\n", "has no header"),
        ("name,pd\n", "has a header and no rows"),
        ("", "holds no table of numbers"),
        (b"PK\x03\x04\x14\x00", "is a workbook .* save the table as CSV"),
        (CLEAN + "\0" * 8, "line 5: it holds zero bytes"),
        (b"\xef\xbb\xbfa,pd\n\xe9,1\n", "line 2: byte 0xe9 is not utf-8"),
    ],
)
def test_a_doubtful_table_is_refused_with_the_place_and_the_cause(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content, "pd")


def test_a_grade_that_is_a_total_only_by_chance_is_data(read):
    text = "grade,n\npoor,1\ngood,3\naverage,2\npoor,1\ngood,2\naverage,9\n"
    assert read(text, "n") == [[1, 3, 2, 1, 2, 9]]


def test_other_columns_are_offered_only_where_they_can_be_chosen(read):
    with pytest.raises(ValueError, match=r"'Müller' is not a number.* columns = "):
        read(CLEAN)
    with pytest.raises(ValueError, match=r"'Müller' is not a number; .* delete the row$"):
        read(CLEAN, "name")


def test_an_option_or_another_column_settles_the_decimal_mark(read):
    assert read("a;b\nx;1.234\n", "b", decimal=",") == [[1234]]
    assert read("a;b\nx;1.234\n", "b", decimal=".") == [[1.234]]
    assert read("a;b\n0,5;1.234\n", "b") == [[1234]]
    assert read("a;b\n0,5;1,234\n", "b") == [[1.234]]
    assert read("a,b\nx,1.234\n", "b") == [[1.234]]
    assert read("b\n1,5\n2,25\n", "b") == [[1.5, 2.25]]


@pytest.mark.parametrize("title", ["Dose response of plate 7", "dose, plate 7"])
def test_a_wanted_name_in_a_title_does_not_hide_the_header(read, title):
    with pytest.raises(ValueError, match="no column 'dose'; the choices are id, amount"):
        read(f"{title};\n;\nid;amount\na;1\nb;2\n", "dose")


def test_names_that_differ_only_in_case_are_told_apart(read):
    assert read("t,T\n1,2\n", "T", "t") == [[2], [1]]


@pytest.mark.parametrize("above", ["", "a,b\n", "Correlations\n\n", "Title\na,b\n", "# run 7\n"])
@pytest.mark.parametrize("marks", [",.", ";,", "\t.", " ."])
def test_a_whole_table_needs_no_header(read, above, marks):
    text = (above + "1.0,0.5\n0.5,-1e-3\n").translate(str.maketrans(",.", marks))
    assert read(text) == [[1, 0.5], [0.5, -0.001]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("#DIV/0!,2,3\n4,5,6\n", "line 1, column 1: '#DIV/0!' is a missing value"),
        ("y\nNA\n2\n", "line 2, column 'y': 'NA' is a missing value"),
        ("y\nabout 1.5\n2\n", "line 2, column 'y': 'about 1.5' is not a number"),
        ("Sales 2030\n1\n2\n", "give skip = 1"),
        (",a\n0,1.5\n1,2.5\n", "column 1 has no name"),
        ("1,5\n2,25\n", "line 1: '1,5' may be two numbers or one"),
    ],
)
def test_a_spoilt_first_row_is_not_taken_for_a_header(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_the_options_that_the_messages_name_work(read):
    assert read("1,5\n2,25\n", delimiter=",") == [[1, 5], [2, 25]]
    assert read("1,5\n2,25\n", decimal=",") == [1.5, 2.25]
    assert read("Sales 2030\n1\n2\n", skip=1) == [1, 2]
    assert read("é,b\n1,2\n".encode("cp037"), "é", encoding="cp037") == [[1]]


@settings(max_examples=200)
@given(st.floats(allow_nan=False), st.sampled_from(["", ",", ".17e"]))
def test_every_float_is_read_back_exactly_in_both_conventions(value, form):
    text = format(value, form)
    assert layout.number(text, ".") == value
    assert layout.reading([text.translate(str.maketrans(",.", ".,"))], ",")[0] == value


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with (path := tmp_path / "big.csv").open("wb") as file:
        file.truncate(table.MOST_BYTES + 10**6)
    with pytest.raises(ValueError, match=r"101\.0 MB, and the limit is 100 MB; save .* np\.save"):
        DataTable(path, Dialect())


def test_numpy_files_keep_their_types(tmp_path):
    np.save(tmp_path / "a.npy", np.arange(6, dtype=">i4").reshape(2, 3))
    np.save(tmp_path / "b.npy", np.array([(1.5, 2)], [("t", float), ("group", int)]))
    np.savez_compressed(tmp_path / "c.npz", T=[1.5], group=[2])
    whole = ArrayFile(tmp_path / "a.npy").whole()
    assert (whole.tolist(), whole.dtype) == ([[0, 1, 2], [3, 4, 5]], np.int32)
    for file in map(ArrayFile, [tmp_path / "b.npy", tmp_path / "c.npz"]):
        assert (file.column("t")[0], file.column("group").dtype.kind) == (1.5, "i")
        with pytest.raises(ValueError, match="choose one with column"):
            file.whole()


def _saved(array, save=np.save):
    save(buffer := io.BytesIO(), array)
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (_saved(np.array([{}])), "never loaded"),
        (_saved(np.array([{}]), np.savez), "never loaded"),
        (_saved(np.ones(100))[:-8], "is damaged"),
        (_saved(np.ones(100), np.savez)[:-8], "is damaged"),
        (b"", "is damaged"),
        (_saved(np.array(["a"])), "must hold real numbers"),
        (_saved(np.array([[1, 2], [np.nan, 3]])), r"NaN at \[1, 0\]"),
    ],
    ids=["objects", "zipped objects", "cut", "cut zip", "empty", "text", "NaN"],
)
def test_a_numpy_file_without_sound_numbers_is_refused(tmp_path, content, message):
    (path := tmp_path / "a.npz").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        ArrayFile(path).whole()


def test_the_limit_is_on_what_an_archive_unpacks_to(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "MOST_BYTES", 10**6)
    with zipfile.ZipFile(path := tmp_path / "a.npz", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("x.npy", _saved(np.zeros(10**6)))
    with pytest.raises(ValueError, match="unpacks to 8 MB, and the limit is 1 MB"):
        ArrayFile(path).whole()
