import pytest

from tests.files.reading import hourly, series, tidy

TWO = series("2024-03-05 00:00", [1.5, 2.5])


def named(meter):
    return hourly(f"{meter},1.5", f"{meter},2.5", header="time,meter,load")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(read, encoding, newline):
    assert read(named("Zürich").replace("\n", newline).encode(encoding)).meters == {"Zürich": TWO}


@pytest.mark.parametrize(("meter", "encoding"), [("Plzeň", "cp1250"), ("Подстанция", "cp1251"), ("変電所", "cp932")])
def test_an_id_that_depends_on_the_code_page_is_not_guessed(read, refusal, meter, encoding):
    content = named(meter).encode(encoding)
    assert "--encoding" in refusal(content)
    assert read(content, encoding=encoding).meters == {meter: TWO}


def test_a_wrong_encoding_is_reported_with_its_line(refusal):
    assert "line 2: the text is not utf-8" in refusal(named("Süd").encode("cp1252"), encoding="utf-8")


@pytest.mark.parametrize("separator", [",", ";", "\t", "|", " ", ", ", "   "])
def test_usual_separators(read, separator):
    assert read(hourly(1.5, 2.5, separator=separator)).readings == TWO


def test_a_separator_may_be_stated(read):
    assert read("sep=^\n" + hourly(1.5, 2.5, separator="^")).readings == TWO
    assert read(hourly(1.5, 2.5, separator="~"), separator="~").readings == TWO


def test_quotes_after_padding(read):
    assert read(hourly('"1,001.5"', '"2.5"', separator=", ")).loads == [1001.5, 2.5]


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1,234.5", "12"], [1234.5, 12]),
        (["1.234,5", "1.234"], [1234.5, 1234]),
        (["1\u00a0234,5", "1\u202f234"], [1234.5, 1234]),
        (["1'234.5", "1’234"], [1234.5, 1234]),
        (["1,23,456.5"], [123456.5]),
        (["0,123", "1,234"], [0.123, 1.234]),
        (["1.234.567", "1.234"], [1234567, 1234]),
        (["987", "1.250"], [987, 1250]),
        (["\u22121.5", "(2.5)", "3.5-", "+4"], [-1.5, -2.5, -3.5, 4]),
        (["1,5E+03", ",5"], [1500, 0.5]),
        (["1.5 kWh", "2.5kWh"], [1.5, 2.5]),
        (["\uff11\uff12.5"], [12.5]),
    ],
)
def test_number_spellings(read, cells, expected):
    assert read(hourly(*cells, separator=";")).loads == expected


@pytest.mark.parametrize(("cell", "point", "comma"), [("1.234", 1.234, 1234), ("1,234", 1234, 1.234)])
def test_a_mark_that_could_be_either_needs_the_flag(read, refusal, cell, point, comma):
    text = hourly(cell, separator=";")
    assert "--decimal" in refusal(text)
    assert (read(text, decimal="point").loads, read(text, decimal="comma").loads) == ([point], [comma])


@pytest.mark.parametrize("gap", [" ", "\u00a0", "\u202f", "'"])
@pytest.mark.parametrize("mark", ",.")
def test_after_another_mark_of_thousands_three_digits_are_decimals(read, gap, mark):
    assert read(hourly(f"1{gap}234{mark}567", f"1{gap}198{mark}250", separator=";")).loads == [1234.567, 1198.25]


def test_another_column_may_show_the_decimal_mark(read):
    assert read(hourly("1.234;0,25", header="time,load,price", separator=";")).loads == [1234]


@pytest.mark.parametrize("cell", ["about 3", "1.2.3", "12,34", "inf", "1e16", "#3", "3 MW", "0x10", "1_0"])
def test_a_damaged_load_is_reported_with_its_line(refusal, cell):
    message = refusal("Title\n\n" + hourly("1.5 kW", "2.5 kW", cell, "4.5 kW", separator=";"))
    assert f"line 6: {cell!r} in 'load'" in message


@pytest.mark.parametrize("line", [2, 5, 11])
@pytest.mark.parametrize(
    "row",
    ["A,garbage,1", "A,2024-02-30T00:00:00Z,1", "A,2024-03-05T0", "A,2024-03-06T00:00:00Z",
     "A,2024-03-06T00:00:00Z,1,5", ",2024-03-06T00:00:00Z,1", "A,1969-12-31T23:00:00Z,1", "A,9999-01-01T00:00:00Z,1",
     "A,,1", "A,2024-03-06T25:00:00Z,1", "A,2024-03-06T00:00:00Z,oops"],
)  # fmt: skip
def test_a_damaged_row_is_reported_wherever_it_stands(read, refusal, row, line):
    lines = tidy(9)
    lines.insert(line - 1, row)
    assert f"line {line}: " in refusal("\n".join(lines))
    result = read("\n".join(lines), damaged="skip")
    assert result.loads == list(range(9))
    assert f"line {line}: " in result.summary


def test_a_rare_damaged_row_is_skipped_and_reported(read, refusal):
    lines = tidy(2000)
    lines[1500] = "A,what"
    result = read("\n".join(lines))
    assert len(result.loads) == 1999
    assert "1 damaged row" in result.summary
    assert "line 1501" in result.summary
    assert "line 1501" in refusal("\n".join(lines), damaged="refuse")


def test_lines_are_counted_through_cells_that_span_them(refusal):
    assert "line 6: 'x'" in refusal(hourly('1,"a\nb\nc"', "2,", "x,", header="time,load,note"))


@pytest.mark.parametrize("last", ["", 'b"'])
def test_an_open_quote_cannot_swallow_rows(refusal, last):
    assert "line 3: a quotation mark" in refusal(hourly("1,", '2,"a', "3,", f"4,{last}", header="time,load,note"))


def test_files_pasted_together_may_repeat_their_header(read, refusal):
    lines = tidy(3000)
    assert read("\n".join([*lines[:5], "# part two", "\ufeff" + lines[0], *lines[5:]])).loads == list(range(3000))
    assert "line 6: a second table" in refusal("\n".join([*lines[:5], "load,timestamp,meter", *lines[5:]]))


def test_empty_cells_at_the_end_of_a_row_may_be_left_off_or_added(read):
    assert read(hourly("1", "2,fine", "3", "4,,,", header="time,load,note")).loads == [1, 2, 3, 4]


def test_a_header_may_take_two_rows(read):
    text = ",North,,South,\n" + hourly("1,2,3,4", header="time,Actual,Forecast,Actual,Forecast")
    assert read(text, load_column="South Actual").loads == [3]


def test_the_header_line_may_be_stated(read):
    text = "when,a,b\ntime,x,y\n2024-03-05T00:00Z,1,2\n"
    assert read(text, header_line=2, load_column="y").loads == [2]
    assert read("2024-03-05T00:00Z,1,2\n", header_line=0, load_column="2").loads == [1]


def test_each_day_may_have_a_title_and_a_header_of_its_own(read):
    text = "Day one\n" + hourly(1) + "\nDay two\ntime,load\n2024-03-06T00:00Z,2\n\nHighest,2\n"
    assert read(text).loads == [1, 2]


def test_a_wordy_first_row_is_damage_and_not_more_header(refusal):
    lines = tidy(5)
    assert "line 2: " in refusal("\n".join([lines[0], "A,soon,much", *lines[1:]]))
