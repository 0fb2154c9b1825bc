"""Identifiers, the family, and joining the sites."""

import gzip

import numpy as np
import polars as pl
import pytest
from scipy import stats
from tables.helpers import CLEAN, by_site, only, parquet, read, said, workbook

import fedfwer
from fedfwer.study.family import Family
from fedfwer.study.pvalues import BOUND, EXACT
from fedfwer.support.errors import FedfwerError
from fedfwer.tables.evidence.identifiers import Index
from fedfwer.tables.families import read_family
from fedfwer.tables.gathering import read_site
from fedfwer.tables.options import TableOptions
from fedfwer.tables.text_table import read_text_table


def site_table(values):
    return "id,p\n" + "".join(f"{name},{value}\n" for name, value in values.items())


def test_identifiers_are_text(write):
    values = dict.fromkeys(["007", "7", "7.0", "1e5", "Na", "TRUE", "a", "A", "=1+1", "<b>", "[red]"], 0.9)
    assert only(read(write(site_table(values)))) == values


def test_identifiers_are_trimmed_and_normalised_before_the_join(write):
    first = write("id,p\ncaf\u00e9,0.1\na b,0.2\nc,0.3\n", "A.csv")
    second = write("id,p\n\u200bc\t,0.6\n cafe\u0301 ,0.4\na\u00a0b,0.5\n", "B.csv")
    gathered = read(first, second)
    assert by_site(gathered)["B"] == {"caf\u00e9": 0.4, "a b": 0.5, "c": 0.6}
    assert gathered.warnings == []


def test_kinds_and_signs_follow_their_rows(write):
    first = write("id,p,beta\nh1,0.1,1\nh2,0.2,-1\n", "A.csv")
    second = write("id,p,beta\nh2,<0.01,1\nh1,0.4,-1\n", "B.csv")
    site = read(first, second, need_effects=True).pvalues["B"]
    assert site.values.tolist() == [0.4, 0.01]
    assert (site.kinds.tolist(), site.signs.tolist()) == ([EXACT, BOUND], [-1, 1])


@pytest.mark.parametrize("twins", [("h1", "h1"), ("h1", " h1"), ("new", "new"), ("\u00e9", "e\u0301")])
@pytest.mark.parametrize("is_first", [True, False])
def test_a_repeat_is_refused_wherever_it_is(write, twins, is_first):
    rows = site_table({f"g{n}": 0.5 for n in range(100)})
    paths = [write(rows + "h1,0.5\n", "A.csv"), write(rows + f"{twins[0]},0.1\n{twins[1]},0.2\n", "B.csv")]
    with pytest.raises(FedfwerError, match=r"B.csv, rows 102 and 103, column 'id': .* listed twice"):
        read(*(paths[::-1] if is_first else paths))


@pytest.mark.parametrize("cell", ["", " ", ".", '"a\nb"'])
def test_a_row_without_a_name_is_refused(write, cell):
    with pytest.raises(FedfwerError, match=r"row 3, column 'id': .* does not name a hypothesis"):
        read(write(f"id,p\nh1,0.1\n{cell},0.2\n"))


def test_differing_identifiers_give_their_union_and_a_warning(write):
    paths = write("id,p\nh1,0.1\nh2,0.2\n", "A.csv"), write("id,p\nh3,0.3\nh1,0.4\n", "B.csv")
    gathered = read(*paths)
    assert by_site(gathered) == {
        "A": {"h1": 0.1, "h2": 0.2, "h3": None},
        "B": {"h1": 0.4, "h2": None, "h3": 0.3},
    }
    assert said(gathered.warnings, "identifiers differ", "--family", "--n-hypotheses")
    stated = read(*paths, n_hypotheses=1000)
    assert (stated.family.size, stated.family.n_listed, stated.warnings) == (1000, 3, [])
    with pytest.raises(FedfwerError, match="--n-hypotheses is 2, but 3"):
        read(*paths, n_hypotheses=2)


def test_sites_that_share_nothing_are_warned_of(write):
    gathered = read(write("id,p\nrs1,0.1\n", "A.csv"), write("id,p\n1:10,0.3\n", "B.csv"), n_hypotheses=9)
    assert said(gathered.warnings, "B.csv", "no identifier is shared", "'rs1'", "'1:10'")


def test_a_filtered_table_is_warned_of_unless_the_family_is_stated(write):
    values = {f"h{n}": 0.001 * n for n in range(1, 20)}
    path = write(site_table(values))
    assert said(read(path).warnings, "look filtered", "0.05", "--family")
    assert read(path, n_hypotheses=1000).warnings == read(path, family=Family.named(values)).warnings == []


def test_rows_kept_for_being_significant_somewhere_are_warned_of(write):
    rows = "".join(f"h{n},0.01,0.9\ng{n},0.8,0.02\n" for n in range(10))
    assert said(read(write("id,A,B\n" + rows)).warnings, "look filtered", "at some site")


def test_a_site_given_twice(write):
    text = site_table({f"h{n}": n / 13 for n in range(1, 13)})
    path = write(text, "A.csv")
    assert said(read(path, write(text, "B.csv")).warnings, "'A' and 'B' have the same p-values")
    with pytest.raises(FedfwerError, match="the same file"):
        read(path, path)
    with pytest.raises(FedfwerError, match="site 'X' is also in an earlier table"):
        read(*(write(f"id,site,p\n{name},X,0.1\n", name) for name in "ab"), site_column="site")


@pytest.mark.parametrize(
    ("files", "sites"),
    [
        (["A.tsv.gz", "B.glm.linear"], ["A", "B"]),
        (["x/out.csv", "y/out.csv"], ["x/out", "y/out"]),
        (["A.csv", "A.tsv"], ["A.csv", "A.tsv"]),
    ],
)
def test_sites_are_named_after_their_files(write, files, sites):
    assert list(read(*(write("id,p\nh1,0.5\n", name) for name in files)).pvalues) == sites


@pytest.mark.parametrize(
    ("text", "site_column"),
    [
        ("id,p\nh2,0.2\nx,0.9\nh1,0.1\n", None),
        ("id,A,B\nh2,0.7,0.2\nx,0.7,0.9\nh1,0.7,0.1\n", None),
        ("id,p_A,p_B\nh2,0.7,0.2\nx,0.7,0.9\nh1,0.7,0.1\n", None),
        ("id,site,p\nh2,B,0.2\nh2,A,0.7\nx,B,0.9\nh1,B,0.1\n", "site"),
    ],
    ids=["own", "wide", "prefixed", "long"],
)
def test_a_site_reads_its_own_pvalues_in_the_order_of_the_family(write, text, site_column):
    family = Family.named(["h1", "h2", "h3"])
    gathered = read_site(write(text), TableOptions(site_column=site_column), site="B", family=family)
    assert by_site(gathered) == {"B": {"h1": 0.1, "h2": 0.2, "h3": None}}
    assert said(gathered.warnings, "left out 1 row(s) outside the family", "'x'")


@pytest.mark.parametrize(
    ("text", "site_column", "message"),
    [
        ("id,p\nrs1,0.2\n", None, "no identifier is in the family.*'rs1'.*'h1'.*--id-column"),
        ("id,A,C\nh1,0.7,0.2\n", None, "nor one named like site 'B'"),
        ("id,site,p\nh1,A,0.2\n", "site", "no row is of site 'B'. The sites there are 'A'"),
    ],
    ids=["family", "wide", "long"],
)
def test_a_table_that_is_not_the_sites_is_refused(write, text, site_column, message):
    with pytest.raises(FedfwerError, match=message):
        read_site(write(text), TableOptions(site_column=site_column), site="B", family=Family.named(["h1"]))


FAMILIES = {
    "list": b"h1\nh2\nh3",
    "list with a header": b"# the family\r\nSNP\r\n h1\r\n\r\nh2\r\nh3\r\n",
    "quoted": b'"h1"\n"h2"\n"h3"\n',
    "R's vector": b'"","x"\n"1","h1"\n"2","h2"\n"3","h3"\n',
    "descriptions": b"id,description\nh1,first\nh2,second\nh3,third\n",
    "table": CLEAN.encode(),
    "gzip of utf-16": gzip.compress("h1\nh2\nh3\n".encode("utf-16")),
    "xlsx": workbook(S=[["h1"], ["h2"], ["h3"]]),
    "parquet": parquet(pl.DataFrame({"name": ["h1", "h2", "h3"]})),
}


@pytest.mark.parametrize("form", FAMILIES)
def test_a_family_in_any_form(write, form):
    family = read_family(write(FAMILIES[form]))
    assert family.identifiers.to_list() == ["h1", "h2", "h3"]
    assert family.sha256 == Family.named(["h1", "h2", "h3"]).sha256


@pytest.mark.parametrize(
    "names",
    [["007", "8"], ["PAR1", "PAR2"], ["Sunk costs", "Gain or loss"], ["Week 1", "Week 2"], ["a, b", "c, d"]],
)
def test_a_list_keeps_each_line_whole(write, names):
    assert read_family(write("\n".join(names))).identifiers.to_list() == names


def test_a_family_lists_each_hypothesis_once(write):
    with pytest.raises(FedfwerError, match=r"rows 1 and 3.*'h1' is listed twice"):
        read_family(write("h1\nh2\nh1\n"))
    with pytest.raises(FedfwerError, match="'a' is at entries 1 and 3"):
        Family.named(["a", "b", " a"])
    with pytest.raises(FedfwerError, match=r"entry 2: .* is empty"):
        Family.named(["a", None])


def test_a_mapping_is_joined_as_a_file_is():
    protocol = fedfwer.make_protocol(["A"], ["1", "2", "3"], report="full")
    report = fedfwer.make_report(protocol, "A", {"3": 0.3, "x": 0.9, "1": 0.1})
    np.testing.assert_array_equal(report.cells, [0.1, np.nan, 0.3])
    assert said(report.warnings, "site A: left out 1 row(s)", "'x'")
    with pytest.raises(FedfwerError, match="no identifier is in the family"):
        fedfwer.make_report(protocol, "A", {"a": 0.3, "b": 0.9, "c": 0.1})


@pytest.mark.parametrize(("n_known", "n_sought"), [(0, 3), (3, 0), (1, 1), (50, 80), (30_000, 20_000)])
@pytest.mark.parametrize("hashes_collide", [False, True])
def test_locate_agrees_with_a_dictionary(monkeypatch, n_known, n_sought, hashes_collide):
    if hashes_collide:
        true_hash = pl.Series.hash
        step = 2**62 if n_known < 100 else 2**52
        monkeypatch.setattr(pl.Series, "hash", lambda cells: true_hash(cells) // step * step)
    rng = np.random.default_rng(0)
    names = [f"rs{n}" if n % 2 else f"chromosome1:{n}:A:G" for n in range(2 * n_known + 5)]
    known = {names[index]: at for at, index in enumerate(rng.permutation(len(names))[:n_known])}
    sought = [names[index] for index in rng.integers(len(names), size=n_sought)]
    index = Index(pl.Series(list(known)[: n_known // 3], dtype=pl.String))
    for part in np.array_split(list(known)[n_known // 3 :], 4):  # Some of these make the table grow.
        index.extend(pl.Series(part.tolist(), dtype=pl.String))
    positions = index.locate(pl.Series(sought, dtype=pl.String))
    assert positions.tolist() == [known.get(name, -1) for name in sought]


def test_any_table_as_text(write):
    table = read_text_table(write("Scores\n\ncase;model;dice;n\n007; a ;0,5;1,234\n008;;NA;2,000\n"))
    assert table.names == ["case", "model", "dice", "n"]
    assert table.rows.to_list() == [4, 5]
    assert (table.text("case").to_list(), table.text("model").to_list()) == (["007", "008"], ["a", None])
    np.testing.assert_array_equal(table.numbers("dice"), [0.5, np.nan])
    with pytest.raises(FedfwerError, match="row 4, column 'n': '1,234' may have a decimal comma"):
        table.numbers("n")
    with pytest.raises(FedfwerError, match="row 4, column 'model': 'a' is not a finite number"):
        table.numbers("model")
    with pytest.raises(FedfwerError, match="Give --metric one of"):
        table.numbers("score", "--metric")


def test_an_index_that_grows_during_a_search_gives_a_position_for_each_row(monkeypatch):
    names = pl.Series(["a", "b"])
    index, equals = Index(names), pl.Series.equals

    def grow_meanwhile(ours, theirs):
        monkeypatch.undo()
        index.extend(pl.Series(["c"]))
        return equals(ours, theirs)

    monkeypatch.setattr(pl.Series, "equals", grow_meanwhile)
    assert index.locate(names).tolist() == [0, 1]


def test_a_pool_or_a_copy_is_seen_although_a_site_lacks_the_first_rows():
    p = np.random.default_rng(1).random((5000, 3))
    pooled = stats.combine_pvalues(p, axis=1).pvalue
    p[:1500, 2] = np.nan
    with pytest.raises(FedfwerError, match="Fisher's combination of the other sites"):
        fedfwer.analyze(pl.DataFrame({"A": p[:, 0], "B": p[:, 1], "C": p[:, 2], "D": pooled}))
    assert said(fedfwer.analyze({"A": p[:, 0], "B": p[:, 2], "C": p[:, 2]}).warnings, "the same p-values")
