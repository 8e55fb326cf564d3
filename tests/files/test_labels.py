"""Every row of a table is read, whatever its labels are like, or a message says otherwise."""

import csv
import io
import re
import unicodedata
import warnings

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_array_equal

import pmsym
from tests.files.samples import A, B, file, rows, series
from tests.files.test_formats import saved

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
WORDS = ["north", "south", "Île", "A1", "3b", "T", "day", "NA", "L", "x-2", "Pond 4", "control"]
NUMBERS = [0, 1, 7, 8, 9, 12, 101, 2004, -3, 0.5, "007"]


def labelled_table(seed):
    """A file whose labels are of mixed types, how to read it, and the values under each label."""
    rng = np.random.default_rng(seed)

    def pick(*options):
        return options[rng.integers(len(options))]

    def some(options):
        return [options[k] for k in rng.choice(len(options), pick(1, 2, 3), replace=False)]

    words, numbers = some(WORDS), some(NUMBERS)
    labels = pick(words + numbers, numbers + words, words[:1] + numbers + words[1:])
    n = pick(1, 3, 8, 20)
    truth = {
        label: pick(rng.poisson(200, n), rng.poisson(3, n), rng.normal(0, 2, n).round(3)) * 1.0
        for label in labels
    }
    if n > 1:
        pick(*truth.values())[pick(0, n // 2)] = np.nan
    names = ["site", "count", *pick([], ["year"], ["year", "rain"], ["note"])]
    names = [names[k] for k in pick(range(len(names)), rng.permutation(len(names)))]
    form, absent = pick(",", ";", "\t", " ", "|", "xlsx"), pick("NA", "")
    records = [
        {
            "site": label,
            "count": ("NA" if form == " " else absent) if np.isnan(x) else x,
            "year": 1990 + k,
            "rain": round(rng.normal(), 2),
            "note": pick("ok", "wet"),
        }
        for label, values in truth.items()
        for k, x in enumerate(values.tolist())
    ]
    if pick(False, False, True):
        records.sort(key=lambda record: record["year"])
    table = [[record[name] for name in names] for record in records]
    options = {"by": names.index("site") + 1, "column": names.index("count") + 1}
    if heading := pick("site", "Gebiet", "site", None):
        table.insert(0, [heading if name == "site" else name for name in names])
        options = {"by": heading, "column": "count"}
    table = pick([], [], [["Survey of the pond"], []]) + table
    if form == "xlsx":
        book = openpyxl.Workbook()
        for row in table:
            book.active.append(row)
        return saved(book.save), options, truth
    csv.writer(text := io.StringIO(), delimiter=form).writerows(table)
    return text.getvalue(), options, truth


def outcome(seed):
    content, options, truth = labelled_table(seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            groups = {str(key): x for key, x in pmsym.read(file(content), **options).items()}
        except ValueError:
            return "refused"
    if list(groups) == list(map(str, truth)) and all(
        np.array_equal(groups[str(label)], values, equal_nan=True)
        for label, values in truth.items()
    ):
        return "right"
    admitted = any(
        re.search("is skipped|are skipped|for a heading", str(w.message)) for w in caught
    )
    return "warned" if admitted else "wrong"


def test_every_row_comes_back_or_a_message_does():
    outcomes = {seed: outcome(seed) for seed in range(200)}
    assert [seed for seed, result in outcomes.items() if result == "wrong"] == []
    assert list(outcomes.values()).count("right") >= 180


def sites(form, labels=("north", "south", 7, 8, 9)):
    return "".join(rows(form.replace("SITE", str(label))) for label in labels)


@pytest.mark.parametrize("delimiter", ",;\t ")
@pytest.mark.parametrize(
    ("header", "form"),
    [("site,t,U", "SITE,{k},{a}"), ("U,site", "{a},SITE"), ("kind,site,U", "vole,SITE,{a}")],
)
def test_sites_with_numbers_for_names(delimiter, header, form):
    content = f"{header}\n{sites(form)}".replace(",", delimiter)
    groups = pmsym.read(file(content), by="site")
    assert list(groups) == ["north", "south", "7", "8", "9"]
    for values in groups.values():
        assert_array_equal(values, A)


def test_labels_do_not_make_symbols_of_the_counts():
    content = "side,n\nL,3\nL,0\nL,200\nL,1\nL,4\nR,2\nR,5\nR,1\n"
    assert pmsym.read(file(content), by="side")["L"].tolist() == [3, 0, 200, 1, 4]
    with pytest.raises(ValueError, match="is empty"):
        pmsym.read(file(""), by="side")


def test_a_blank_line_between_groups_drops_none():
    content = "site,U\nnorth,0.5\nnorth,0.25\n\n" + rows("south,{a}")
    assert pmsym.read(file(content), by="site")["north"].tolist() == [0.5, 0.25]


def test_a_spoilt_row_among_the_first_groups_is_refused_by_its_line():
    content = "site,t,U\nnorth,-2,0.5\nnorth,-1,lost\n" + sites("SITE,{k},{a}")
    with pytest.raises(ValueError, match="line 3: 'lost'"):
        pmsym.read(file(content), "U", by="site")


@pytest.mark.parametrize(
    ("above", "line"),
    [
        ("site t U\n" + rows("north field {k} {b}"), 2),
        ("site t U\n" + rows("a{k} b{k} {b}") + "site t U\n", 2),
        ("site t U\nnorth field 0 0.5\n", 2),
    ],
)
def test_skipping_what_looks_like_data_is_pointed_out(above, line):
    with pytest.warns(UserWarning, match=f"line {line}: .* skipped as preamble"):
        assert list(pmsym.read(file(above + sites("SITE {k} {a}", [7, 8])), 3, by=1)) == [7, 8]


def test_a_setting_under_the_header_is_pointed_out():
    with pytest.warns(UserWarning, match="line 2: 'Probe 10 1' is skipped"):
        assert_array_equal(series("when,U,V\nProbe,10,1\n" + rows("{t},{a},{b}"), "V"), B)


def test_a_label_that_passes_for_a_comment_is_pointed_out():
    with pytest.warns(UserWarning, match="line 2: 40 lines that begin with '#2'"):
        pmsym.read(file("trap,t,U\n" + sites("SITE,{k},{a}", ["#2", 7])), by="trap")


@pytest.mark.parametrize(
    "pair",
    [
        ("vole", "Vole"),
        ("field vole", "field  vole"),
        ("plot 1", "Plot1"),
        ("Microtus sp.", "Microtus sp"),
        ("Île", unicodedata.normalize("NFD", "Île")),
    ],
)
def test_labels_that_are_nearly_alike_are_pointed_out(pair):
    with pytest.warns(UserWarning, match="line 42: the labels .* differ only in"):
        groups = pmsym.read(file("site,t,U\n" + sites("SITE,{k},{a}", pair)), by="site")
    assert tuple(groups) == pair
