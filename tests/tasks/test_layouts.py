"""The shapes, times, and numbers in which planners keep a history."""

import pandas as pd
import pytest
from babel.dates import format_date

from flowrec import InputError
from tests.sheets import DAYS, HOURS, MONTHS, QUARTERS, TEXT, WEEKS, by_id, read, sales, spelt, workbook

PIVOT = MONTHS.pivot(index=["region", "product"], columns="ds", values="y")
WIDE = by_id(MONTHS).pivot(index="unique_id", columns="ds", values="y")
LISTED = {"network": {"matrix": "matrix.csv"}}


def across(table, form="%b %Y"):
    return table.set_axis(table.columns.strftime(form), axis=1)


def quarter(form):
    return lambda time: form.format(y=time.year, s=time.year % 100, q=time.quarter)


@pytest.mark.parametrize(
    ("rows", "freq", "columns"),
    [
        *(
            (WEEKS, "W", {"ds": form})
            for form in ("%G%V", "%G-%V", "%V/%G", "%G.%V", "KW %V %G", "W%V-%g", "%G Week %V")
        ),
        *((DAYS, "D", {"ds": form}) for form in ("%Y%j", "%Y-%j", "%d-%b-%y", "%y%j", "1%y%j", "%y%m%d")),
        *((QUARTERS, "QS", {"ds": quarter(form)}) for form in ("{y}.{q}", "{y}{q}", "{y}-0{q}", "{q}Q{s}", "T{q} {y}")),
        *((MONTHS, "MS", {"ds": form}) for form in ("%Y.%m", "%m/%y", "%m%Y")),
        (sales("D", 400), "D", {"ds": "%y-%m-%d"}),
        (sales(start="1949-01"), "MS", {"ds": "%b-%y"}),
        (MONTHS, "MS", {"Year": "%Y", "Month": "%-m"}),
        (MONTHS, "MS", {"Monat": "%B", "Jahr": "%Y"}),
        (MONTHS, "MS", {"year": "%y", "period": "%m"}),
        (MONTHS, "MS", {"year": "%Y", "quarter": quarter("{q}"), "month": "%m"}),
        (MONTHS, "MS", {"year": "%Y", "month": "%Y-%m"}),
        (WEEKS, "W", {"iso_year": "%G", "week_no": "%V"}),
        (QUARTERS, "QS", {"year": "%Y", "quarter": quarter("Q{q}")}),
        (DAYS, "D", {"year": "%Y", "month": "%m", "day": "%d"}),
        (DAYS, "D", {"year": "%Y", "day_of_year": "%j"}),
        (DAYS, "D", {"date": "%F", "year": "%Y", "month": "%m"}),
        *(
            (HOURS, "h", {"date": "%F", "hour": form})
            for form in ("%H", "%H:%M", "%H%M", "%I %p", lambda t: t.hour + 1)
        ),
        (HOURS, "h", {"date": "%F 00:00:00", "time": "%H:00-%H:59"}),
        (HOURS, "h", {"year": "%Y", "month": "%m", "day": "%d", "hour": "%H"}),
        (sales("15min", 20, "2023-01-01 07:00"), "15min", {"date": "%F", "hour": "%H", "minute": "%-M"}),
    ],
)
def test_times(rows, freq, columns, tmp_path):
    found = read(tmp_path, spelt(rows, **columns), freq=freq)
    assert found.equals(rows) and not found.warnings


@pytest.mark.parametrize("locale", ["de", "de_AT", "fr", "es", "it", "pt", "nl", "sv", "pl"])
@pytest.mark.parametrize("form", ["MMM yy", "LLLL y", "EEEE, d MMMM y"])
def test_names_of_months(locale, form, tmp_path):
    assert read(tmp_path, spelt(MONTHS, ds=lambda time: format_date(time, form, locale))).equals(MONTHS)


def test_the_config_names_two_columns_of_times(tmp_path):
    assert read(tmp_path, spelt(HOURS, Tag="%F", Takt="%H"), freq="h", history={"time": ["Tag", "Takt"]}).equals(HOURS)
    assert read(tmp_path, spelt(MONTHS, J="%Y", M="%m"), history={"time": ["J", "M"]}).equals(MONTHS)


@pytest.mark.parametrize("columns", [{"ds": quarter("FY{s} Q{q}")}, {"fiscal_year": "%Y", "quarter": quarter("{q}")}])
def test_fiscal_quarters_need_their_start(columns, tmp_path):
    with pytest.raises(InputError, match="fiscal_offset"):
        read(tmp_path, spelt(QUARTERS, **columns), freq="QS")
    found = read(tmp_path, spelt(QUARTERS, **columns), freq="QS", read={"fiscal_offset": -3})
    assert found.equals(QUARTERS.assign(ds=QUARTERS.ds - pd.DateOffset(months=3)))


@pytest.mark.parametrize(
    ("rows", "freq", "cause"),
    [
        (spelt(WEEKS, ds="%G%V"), 1, "they are weeks; set `freq: W`"),
        (spelt(MONTHS, ds="%Y%m"), 1, "they are months"),
        (spelt(DAYS, ds="%Y%m%d"), 1, "they are days"),
        (spelt(DAYS, ds="%Y%j"), 1, "days of the year"),
        (spelt(WEEKS, ds="%G%V"), "MS", "`freq: W`"),
        (spelt(MONTHS, ds="%Y%m"), "W", "is a month"),
        (spelt(WEEKS, year="%G", week="%V"), 1, "starts anew with each year"),
        (spelt(QUARTERS, ds=quarter("{y}.{q}")), "MS", "looks like a quarter"),
        (spelt(MONTHS, ds=lambda time: time.year + time.month / 100), "MS", "October"),
        (spelt(MONTHS, ds="%Y0%m"), "MS", "fiscal period"),
        (spelt(HOURS, date="%F", slot="%H"), "h", "whole days.*history.time"),
        (spelt(sales("W-MON", 70, "2024-01-01"), ds="%Y%V"), "W", "their ISO year"),
        (spelt(sales("W-MON", 70), ds="%g%V"), 1, "they are weeks"),
        (spelt(WEEKS, ds="2021-W%V"), "W", "2021 has the weeks 1 to 52"),
    ],
)
def test_times_that_would_be_misread_are_refused(rows, freq, cause, tmp_path):
    with pytest.raises(InputError, match=cause) as error:
        read(tmp_path, rows, freq=freq)
    assert "need `freq: 1`" not in str(error.value) and "roll_up" not in str(error.value)


BY_YEAR = spelt(MONTHS, Year="%Y", month="%b").pivot(index=["region", "product", "Year"], columns="month", values="y")
GROUPED = {
    "ids first": across(PIVOT).to_csv(),
    "descriptions": across(PIVOT).assign(remark="new").reset_index().assign(price=3).set_index("price").to_csv(),
    "label on the first row": across(PIVOT).to_csv().replace("North,L", ",L").replace("South,L", ",L"),
    "pandas' two header rows": "y,ds,"
    + across(PIVOT).to_csv().split(",", 2)[2].replace("\n", "\nregion,product" + "," * 24 + "\n", 1),
    "series across": PIVOT.T.to_csv(),
    **{form: across(PIVOT, form).to_csv() for form in ("Sum of %b-%y", "qty_%Y%m", "%b-%y Act")},
    "years down": BY_YEAR.to_csv(),
    "dates on the first row": MONTHS.assign(ds=MONTHS.ds.mask(MONTHS.ds.duplicated())).to_csv(index=False),
    "pages": TEXT[: TEXT.index("2024")] + TEXT[: TEXT.index("2023")] + TEXT[TEXT.index("2024") :],
    **{
        end: TEXT + end
        for end in ("\nPrinted by Sales\n", "(96 rows affected)", ",,,\nSource: ERP,,,\nPage 1,,,\n", "Records:,96\n")
    },
}
ROWS = {
    "no name": across(WIDE).rename_axis(None).to_csv(),
    "another name": across(WIDE).rename_axis("SKU").to_csv(),
    "an average": across(WIDE).assign(Average=WIDE.mean(axis=1)).to_csv(),
    "years above": ",2023" + "," * 12 + "2024" + "," * 11 + "\n" + across(WIDE, "%b").to_csv(),
    "years above each": "," + ",".join(WIDE.columns.strftime("%Y")) + "\n" + across(WIDE, "%-m").to_csv(),
    "the name beside the years": across(WIDE, "%Y")[:0].to_csv() + across(WIDE, "%B").rename_axis(None).to_csv(),
    "weekdays beside dates": WIDE.T.assign(day=WIDE.columns.day_name()).to_csv(),
    "year and month down": WIDE.T.assign(year=WIDE.columns.year, month=WIDE.columns.month).to_csv(index=False),
}


@pytest.mark.parametrize("name", [*GROUPED, *ROWS])
def test_layouts(name, tmp_path):
    found = read(tmp_path, (GROUPED | ROWS)[name], **LISTED if name in ROWS else {})
    assert found.equals(MONTHS) and not found.warnings


def test_steps_and_hours_across(tmp_path):
    steps = PIVOT.set_axis([f"d_{k + 1}" for k in range(24)], axis=1).assign(id=list("abcd"))
    assert read(tmp_path, steps.to_csv(), freq=1).equals(MONTHS.assign(ds=MONTHS.index // 4 + 1))
    hours = spelt(HOURS, date="%F", hour="%-H").pivot(index=["date", "region", "product"], columns="hour", values="y")
    assert read(tmp_path, hours.to_csv(), freq="h").equals(HOURS)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (across(PIVOT).to_csv().replace("Mar 2023", "Mra 2023"), "header: 'Mra 2023' is not a date"),
        (across(PIVOT).to_csv().replace("Dec 2024", "Dec 2O24"), "header: 'Dec 2O24' is not a date"),
        (across(PIVOT).to_csv().replace("Jan 2023", "Jna 2023"), "header: 'Jna 2023' is not a date"),
        (
            across(pd.concat({"Actual": PIVOT, "Budget": PIVOT}, names=["x"])).to_csv(),
            "'Budget', which would be summed",
        ),
        (TEXT + "2025-01-01,Nor", "row 98: 2 cells"),
        (TEXT.replace("2023-03-01,South,Lamps", "2023-03-01,,Lamps"), "row 13: column 'region' is empty"),
        (TEXT.replace("2023-03-01,South,Lamps", "2023-03-01,South,"), "row 13: column 'product' is empty"),
        (TEXT.replace("2023-03-01,South,Lamps", ",South,Lamps"), "row 13: column 'ds' is empty"),
    ],
    ids=lambda value: "" if "\n" in value else value,
)
def test_a_slip_is_not_taken_for_a_layout(text, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, text)


def test_a_workbook_with_merged_cells_and_errors(tmp_path):
    body = [
        [region, product, *values]
        for (region, product), values in zip(PIVOT.index, PIVOT.to_numpy().tolist(), strict=True)
    ]
    body[1][4] = "#REF!"
    header = [["region", "product", 2023, *[""] * 11, 2024], ["", "", *PIVOT.columns.strftime("%b")]]
    workbook(
        tmp_path / "p.xlsx", [["Sales"], *header, *body, [], ["Made on Monday"]], ["A4:A5", "A6:A7", "C2:N2", "A2:A3"]
    )
    found = read(tmp_path, file="p.xlsx")
    assert found.equals(MONTHS.drop(9)) and "'#REF!', first in row 5" in found.warnings


@pytest.mark.parametrize(
    "form",
    [
        "{:,.2f}{s}",
        "{s}${:,.2f}",
        "€ {s}{:.2f}",
        "{s}{:.2f} EUR",
        "{s}{:.2f}\u00a0€",
        "CHF {:.2f}{s}",
        "{s}{:.2f} kg",
        "{s}R$ {:.2f}",
    ],
)
def test_signs_and_units(form, tmp_path):
    rows = MONTHS.assign(y=(MONTHS.y - 45) * 20.25)
    assert read(tmp_path, rows.assign(y=[form.format(abs(y), s="-" * (y < 0)) for y in rows.y])).equals(rows)


@pytest.mark.parametrize(
    ("usual", "odd"), [("{} kg", "5 t"), ("${}", "€5"), ("{}", "5O"), ("{}k", "5k"), ("{}", "-5-"), ("A{}", "A5")]
)
def test_a_unit_that_changes_the_number_is_refused(usual, odd, tmp_path):
    with pytest.raises(InputError, match="another unit|not a number"):
        read(tmp_path, MONTHS.assign(y=[odd, *map(usual.format, MONTHS.y[1:])]))


@pytest.mark.parametrize("error", ["#DIV/0!", "#N/A", "#WERT!", "Err:502", "-"])
def test_an_error_cell_is_empty_and_named(error, tmp_path):
    found = read(tmp_path, MONTHS.assign(y=[error, *MONTHS.y[1:]]))
    assert found.equals(MONTHS[1:]) and repr(error) in found.warnings


def test_western_text_is_read_with_a_warning(tmp_path):
    text = TEXT.replace("South", "Côte d’Azur – Süd").replace("Lamps", "Größe")
    found = read(tmp_path, text.encode("cp1252"))
    assert "region=Côte d’Azur – Süd/product=Größe" in set(found.history.unique_id) and "cp1252" in found.warnings
    assert not read(tmp_path, text.encode("cp1252"), read={"encoding": "cp1252"}).warnings


@pytest.mark.parametrize(
    ("word", "codec"),
    [
        ("Юг страны", "cp1251"),
        ("Białystok", "cp1250"),
        ("Mädchen", "cp850"),
        ("東京都", "shift_jis"),
        ("Zürich", "mac_roman"),
    ],
)
def test_other_code_pages_are_not_guessed(word, codec, tmp_path):
    with pytest.raises(InputError, match="read.encoding"):
        read(tmp_path, TEXT.replace("South", word).encode(codec))


def test_a_listed_series_that_holds_words_is_no_description(tmp_path):
    with pytest.raises(InputError, match="'tbd' in column 'NK'"):
        read(tmp_path, WIDE.T.assign(NK="tbd").to_csv(), **LISTED)
