"""What a person at a site sees and can do: a whole study, any usual table, and each refusal."""

import csv
import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from chromium import done, until
from running import run

from fedfwer import load_protocol, load_report, make_report, save
from fedfwer.study.request import Request

EXAMPLES = Path(__file__).parents[2] / "examples"
TAB, ENTER, SPACE = "\ue004", "\ue007", " "
ERRORS = "--statistic inverse-variance --report full"


def study(page, options, names="abc"):
    """Open the page of a new protocol, as site A."""
    Path("family.txt").write_text("\n".join(["id", *names]), "utf-8")
    done("init", "--sites", "A,B", "--family", "family.txt", *options.split(), "-o", "study.toml")
    page.open(Path("study.toml").resolve(), "A")
    return load_protocol("study.toml")


def table(text):
    """Return the text of a table that is written with slashes between its rows and spaces between its cells."""
    return text.replace(" / ", "\n").replace(" ", "\t")


def test_a_study_in_which_one_site_has_only_a_browser_and_a_keyboard(page, tmp_path):
    shutil.copytree(EXAMPLES / "hospitals", tmp_path, dirs_exist_ok=True)
    sites, design = ["north", "east", "west"], ["--family", "family.txt"]
    design += ["--report", "uniform:16", "--follow-up", "8"]
    done("init", "--sites", ",".join(sites), *design, "-o", "study.toml")
    page.open(tmp_path / "study.toml")
    assert load_protocol("study.toml").fingerprint in page.chromium.find_element("tag name", "main").text

    def type_in(name, keys):
        """Move on with the tab key alone, until the field has the focus."""
        for _ in range(20):
            if (focused := page.chromium.switch_to.active_element).get_dom_attribute("id") == name:
                return focused.send_keys(keys)
            focused.send_keys(TAB)
        raise AssertionError(f"the keyboard does not reach {name}")

    type_in("site", "east")
    page.give_table(tmp_path / "east.csv")
    assert page.errors == "Say whether the effect is a ratio."
    page.script("document.getElementById('controls').focus()")
    type_in("scale", "No: 0")
    type_in("confirm", ENTER)
    until(lambda: page.is_shown("report-step"))
    if page.is_shown("warnings"):
        type_in("accept", SPACE)
    type_in("save", ENTER)
    page.downloaded("east.json")
    assert [row[0] for row in page.rows("rows")[1:]] == load_protocol("study.toml").hypotheses
    assert page.script("return document.documentElement.scrollWidth <= innerWidth")

    for site in ("north", "west"):
        done("report", "study.toml", f"{site}.csv", "--site", site, "-o", f"{site}.json")
    first = [f"{site}.json" for site in sites]
    done("shortlist", "study.toml", *first, "-o", "request.json")
    asked = json.loads(Path("request.json").read_text())["hypotheses"]
    page.open(tmp_path / "study.toml", "east")
    page.give_request(tmp_path / "request.json")
    assert page.text("request-names") == ", ".join(asked)
    assert f"{len(asked)} of the 8" in page.text("request-count")
    page.give_table(tmp_path / "east.csv")
    page.choose(scale="difference")
    page.save("east.2.json")
    assert "first report" not in page.text("warning-list")
    for site in ("north", "west"):
        answer = ["--request", "request.json", "-o", f"{site}.2.json"]
        done("report", "study.toml", f"{site}.csv", "--site", site, *answer)
    done("combine", "study.toml", *first, *(f"{site}.2.json" for site in sites), "-o", "mixed.csv")
    done("analyze", *(f"{site}.csv" for site in sites), *design, "-o", "together.csv")
    mixed, together = (
        list(csv.DictReader(Path(name).read_text().splitlines())) for name in ("mixed.csv", "together.csv")
    )
    assert [(row["rejected"], row["pvalue"]) for row in mixed] == [
        (row["rejected"], row["pvalue"]) for row in together
    ]
    assert "true" in [row["rejected"] for row in mixed]


def test_the_usual_spellings_of_a_table_are_understood_alike(page, tmp_path):
    study(page, "--report full --direction either", ["a", "é b"])
    spellings = [
        ('id,p,beta\r\na,0.25,-1.5\r\n"é b",1e-3,+2\r\n', "utf-8-sig"),
        ("Results, 2024;;\n;;\nid;p;beta\na;0,25;-1,5\né b;1,0E-03;2\n;;\n", "cp1252"),
        ("Our results\nid\tp\tbeta\na\t.25\t\u22121.5\ne\u0301\u00a0b\t0.001\t2.", "utf-16"),
        ('id,p,beta\ra,"0,25","-1,5"\ré b,"0,001",2\r', "utf-8"),
        ("id | p | beta\na | 0.25 | -1.5\né b | 0.001 | 2", "utf-8"),
        ('  id   p  beta\n   a 0.25 -1.5 \n"é b" 0.001 2', "utf-8"),
    ]
    for text, encoding in spellings:
        (tmp_path / "table.csv").write_bytes(text.encode(encoding))
        page.give_table(tmp_path / "table.csv")
        page.choose(scale="difference")
        understood = [row[1:] for row in page.rows("preview")[1:]]
        assert understood == [["a", "0.25", "-1.5", "negative"], ["é b", "0.001", "2", "positive"]], text
    (tmp_path / "table.xlsx").write_bytes(b"PK\x03\x04\x14\x00\x00\x00")
    page.give_table(tmp_path / "table.xlsx")
    assert "Save it as CSV" in page.errors


RATIOS = (
    "id p est se / a 0.0455 0.67 0.2 / b 0.317 1.221 0.2 / c 0.617 0.905 0.2 / d 0.0027 1.822 0.2 / e 1 1 0.2"
)
LOGS = "id p beta se / a 0.02275 0.4 0.2 / b 0.1587 0.2 0.2 / c 0.6915 -0.1 0.2 / d 0.00135 0.6 0.2 / e 0.4013 0.05 0.2"
NARROW = "id p beta low high / " + " / ".join(f"{name} 0.0455 0.4 0.071 0.729" for name in "abcde")
DIFFERENCE, RATIO = {"scale": "difference"}, {"scale": "ratio"}
REFUSALS = {
    "--report uniform:4": [
        ("id p / a 0.5 / b <0.001", {}, "Row 3, column “p”: “<0.001” is not a plain number"),
        ("id p / a 0.5 / b 0.1 / c 0,2", {}, "Row 4, column “p”: “0,2” is not a plain number"),
        ("id p / a 0x1", {}, "not a plain number"),
        ("id p / a 1.5", {}, "Row 2, column “p”: “1.5” is above 1"),
        ("id p / a -1e-999", {}, "is negative"),
        ("id p / a 0", {}, "Say what a p-value of 0 stands for"),
        ("id p / a 0.5 / b 0.1 / a 0.2", {}, "Row 4, “a”: this name is also in row 2"),
        ("id p / a 0.5 /  0.1", {}, "Row 3 has no name"),
        ("id p / x 0.5", {}, "No row has a name of the study"),
        ("id p / a NA", {}, "Every row is a gap"),
        ("id p pval / a 0.5 0.1", {}, "Choose a column for “P-value”"),
        ("id log10p / a 0.5", {"p": "log10p"}, "named like a logarithm"),
        ("id P_(-log10) / a 0.5", {"p": "P_(-log10)"}, "like a logarithm"),
        ("id trait.logP / a 0.5", {"p": "trait.logP"}, "named like a logarithm"),
        ("id p / a 0.5", {"p": "id"}, "chosen twice"),
        ("a 0.5 / b 0.1", {"name": "a", "p": "0.5"}, "Row 1, “a”: this result is not below the header"),
        ("id,p,note / a,0.5, / c,0.5, / b,0,05,", {}, "Row 4 has 4 cells, but the header has 3"),
        ('id p note / a 0.5 " / b 0.1 "', {}, "may hide other rows"),
    ],
    "--report uniform:4 --direction either --follow-up 2": [
        ("id p OR / a 0.5 1.2", {}, "Say whether the effect is a ratio"),
        ("id p OR / a 0.5 -0.2", RATIO, "which a ratio cannot be"),
        ("id p OR se / a 0.5 1.2 0.3", RATIO, "Say what the standard error belongs to"),
        ("id p OR low high / a 0.5 1.2 2 0.7", RATIO, "below the interval's lower end"),
        ("id p beta / a 0.000 1", DIFFERENCE, "rounded to 0, but this study needs its size"),
        ("id p beta / a 0.01 1", DIFFERENCE, "looks filtered by significance"),
        (
            RATIOS,
            {"effect": "est", **DIFFERENCE},
            "if the effects are ratios, with any errors of their logarithms",
        ),
        (RATIOS, {"effect": "est", **RATIO, "error_scale": "ratio"}, "with any errors of their logarithms"),
        (LOGS, DIFFERENCE, "one-sided"),
        ("id p_one-sided beta / a 0.5 1", {"p": "p_one-sided", **DIFFERENCE}, "is named as one-sided"),
        (NARROW, DIFFERENCE, "the intervals cover 90%"),
        ("id p OR b / a 0.5 1.2 0.2", {**RATIO, "effect": "b"}, "Say whether the effect is a ratio"),
    ],
    ERRORS: [
        ("id beta / a 1", DIFFERENCE, "Choose the standard error"),
        ("id OR se / a 0.00 1", {**RATIO, "error_scale": "log"}, "no finite logarithm"),
        ("id beta se / a 3 1", DIFFERENCE, "looks filtered by significance"),
        ("id beta se / a 850 1,020 / b -1,100 900", DIFFERENCE, "Row 2, column “se”: “1,020” has a comma"),
        ("id beta se / a 850 1.020 / b -320 410", DIFFERENCE, "Row 2: “1.020” stands among whole numbers"),
        ("id beta se arms / a -1,100 900 1,2", DIFFERENCE, "Write it as -1100 or as -1.100"),
        ("id HR lower90 high / a 0.8 0.6 1.1", {"low": "lower90", **RATIO}, "“lower90” is named like"),
        ("id HR low 99%_hi / a 0.8 0.6 1.1", {"high": "99%_hi", **RATIO}, "not a 95% one"),
    ],
    "--statistic sample-size --report full": [
        ("id p beta n / a 0.5 1 NA", DIFFERENCE, "has no sample size"),
        ("id p beta n / a 0.5 0.1 1,200", DIFFERENCE, "thousands mark"),
        ("id p beta n / a 0,5 0,1 950 / b 0,5 0,1 1,200", DIFFERENCE, "Row 3, column “n”: “1,200” seems to"),
        ("id p beta n / a 0.5 0.1 1.200 / b 0.5 0.1 12.400 / c NA NA .", DIFFERENCE, "“1.200” seems to"),
        ("id p beta n co / a 0.5 0.1 90 1.200", {"controls": "co", **DIFFERENCE}, "“1.200” seems to"),
    ],
}


@pytest.mark.parametrize("options", REFUSALS)
def test_what_could_be_misread_is_refused(page, options):
    study(page, options, "abcde")
    for text, answers, message in REFUSALS[options]:
        page.paste(table(text))
        page.choose(**answers)
        assert message in page.confirm(), text


def test_doubtful_rows_must_be_accepted_and_any_change_withdraws_the_report(page):
    study(page, "--report full --direction greater")
    page.paste(table("id p OR se / a 1.234e-9 1.1 1.0 / b 0.3173 1.0 1.0 / z 0.6171 0.5 1.0"))
    page.choose(**DIFFERENCE)
    assert page.confirm() == ""
    for warning in (
        "row 2 (a): the p-value contradicts",
        "named like a ratio",
        "Check its spelling",
        "No effect in column “OR” is negative",
    ):
        assert warning in page.text("warning-list")
    assert page.rows("rows")[3] == ["c", "gap: not in the table"]
    assert "left out: z" in page.text("facts")
    page.press("save")
    assert "tick the box" in page.errors
    page.choose(**RATIO)
    assert not page.is_shown("report-step")
    assert list(page.downloads.iterdir()) == []


def test_a_comma_before_three_digits_is_decimal_only_if_proved_or_chosen(page):
    study(page, ERRORS, "ab")
    for other, answers in (("0,410", {}), ("410", {"decimal_mark": ","})):
        page.paste(table(f"id beta se / a 850 1,020 / b -320 {other}"))
        page.choose(**answers, **DIFFERENCE)
        assert page.confirm() == ""
        assert page.rows("rows")[1] == ["a", "850", "1.02"]
    page.paste(table("id beta se / a 850 1,020 / b -320 410"))
    page.choose(**DIFFERENCE)
    assert "may be a thousands mark" in page.confirm()


def test_sizes_with_fractions_and_a_log_rank_test_are_taken(page):
    study(page, "--statistic sample-size --report full", "ab")
    page.paste(table("id log-rank_p beta n / a 0.5 1 120.125 / b 0.6 -1 95.5"))
    page.choose(p="log-rank_p", **DIFFERENCE)
    assert page.confirm() == ""
    assert page.rows("preview")[1][-1] == "120.13"


def test_failed_fits_and_alleles_are_treated_as_the_command_treats_them(page):
    study(page, ERRORS)
    for status, bad, good in (
        ("ERRCODE", "UNFINISHED", "."),
        ("converged", "FALSE", "TRUE"),
        ("converge", 0, 1),
    ):
        rows = f"a A G 9.5 0.2 {bad} / b C T -0.2 0.2 {good} / c A G 0.1 0.2 {good}"
        text = table(f"id effect_allele other_allele beta se {status} / {rows}")
        Path(f"{status}.tsv").write_text(text)
        ran = done("report", "study.toml", f"{status}.tsv", "--site", "A", "-o", f"{status}.json")
        page.paste(text)
        page.choose(**DIFFERENCE)
        assert page.save("page.json") == load_report(f"{status}.json")
        assert page.rows("rows")[1][:2] == ["a", "gap: no result"]
        for warning in ("fit failed", "the effects were not aligned"):
            assert warning in ran.err
            assert warning in page.text("warning-list")
    page.paste(table("id beta se converge / a 1 1 0 / b -1 1 0 / c 0 1 0"))  # Here 0 stands for success.
    page.choose(**DIFFERENCE)
    assert page.confirm() == ""
    assert "with 0 gaps" in page.text("facts")


def test_rounded_zeros_are_read_as_the_command_reads_them(page):
    study(page, "--report full --direction greater")
    for zero, answers in (("0.000", {}), ("0", {"zeros": "3"})):
        text = table(f"id p beta / a {zero} 1 / b {zero} -1 / c 0.123 1")
        Path("table.tsv").write_text(text)
        done("report", "study.toml", "table.tsv", "--site", "A", "-o", "command.json")
        page.paste(text)
        page.choose(**DIFFERENCE, **answers)
        assert page.save("page.json") == load_report("command.json")


def test_the_model_aware_rule_takes_no_gap(page):
    protocol = study(page, "--report uniform:2 --rule model-aware --alternative normal:2", "ab")
    page.paste(table("id p / a 0.5 / b NA"))
    assert "“b” has no p-value" in page.confirm()
    page.paste(table("id p / a 0.5 / b 0.1"))
    assert page.save("page.json") == make_report(protocol, "A", [0.5, 0.1])


def test_requests_are_held_to_the_limits_even_after_the_page_is_closed(page, tmp_path):
    protocol = study(page, "--report uniform:4 --follow-up 3 --requests 2", "abcde")

    def ask(names, fingerprint=protocol.fingerprint, places=None):
        places = places or ["abcde".index(name) for name in names]
        save(Request(fingerprint, np.array(places), tuple(names)), "request.json")
        page.give_request(tmp_path / "request.json")
        return page.text("request-error")

    page.paste(table("id p / a 0.1 / b 0.2 / c 0.3 / d 0.4 / e 0.5"))
    assert "another protocol" in ask("a", "0" * 64)
    assert "not at their places" in ask("a", places=[1])
    assert "not at their places" in ask("aa")
    assert "the protocol allows 3" in ask("abcd")
    assert "request in step 2 was refused" in page.confirm()
    for text, message in (
        (Path("request.json").read_text().replace('"d"', '"e"'), "altered"),
        ("[", "not a request"),
    ):
        Path("request.json").write_text(text)
        page.give_request(tmp_path / "request.json")
        assert message in page.text("request-error")
    assert ask("ab") == ""
    page.save("page.json")
    assert "no record of the site's first report" in page.text("warning-list")
    page.open(tmp_path / "study.toml", "A")
    page.paste(table("id p / a 0.1 / b 0.2 / c 0.3 / d 0.4 / e 0.5"))
    assert "would disclose 4 hypotheses" in ask("cd")
    assert ask("bc") == ""
    page.save("page.json")
    assert "already answered 2 other requests" in ask("a")
    assert ask("ab") == ""


def test_names_are_text_and_every_row_is_printed(page):
    names = ["</script><b>x</b>", "<!--&amp;", "__proto__", *(f"h{number}" for number in range(600))]
    study(page, "--report uniform:4", names)
    page.paste("\n".join(["id\tp", *(f"{name}\t0.6" for name in names)]))
    assert page.confirm() == ""
    assert len(page.rows("rows")) == 1 + 500
    page.press("next")
    assert page.rows("rows")[-1] == ["h599", "3: p from 0.5 to 0.75"]
    page.script("dispatchEvent(new Event('beforeprint'))")
    assert [row[0] for row in page.rows("rows")[1:]] == names
    assert page.script("return document.querySelectorAll('b').length") == 0


def test_the_security_policy_forbids_connections(page):
    study(page, "--report uniform:4")
    assert not re.search(r"https?:|\b(src|href)=", Path("study.html").read_text("utf-8"))
    assert page.script("return fetch('data:,').then(() => 'allowed', () => 'refused')") == "refused"
    assert "Content Security Policy" in page.chromium.get_log("browser")[0]["message"]


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ("--n-hypotheses 100001", "it has 100,001 hypotheses"),
        ("--n-hypotheses 3 --direction either --genomic-control", "genomic control"),
        (f"--family {EXAMPLES / 'cohorts' / 'variants.tsv'} --direction either", "alleles"),
    ],
    ids=["size", "control", "alleles"],
)
def test_other_protocols_are_refused_at_once(tmp_path, options, reason):
    done("init", "--sites", "A,B", "--report", "full", *options.split(), "-o", tmp_path / "study.toml")
    ran = run("page", tmp_path / "study.toml", "-o", tmp_path / "site.html")
    assert ran.status == 2
    assert reason in ran.err
    assert not (tmp_path / "site.html").exists()


def test_a_masked_protocol_is_refused(tmp_path, monkeypatch):
    shutil.copytree(EXAMPLES / "hospitals", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    sites = ("north", "east", "west")
    for site in sites:
        done("enrol", f"{site}.csv", "--site", site, "--key", f"{site}.key", "-o", f"{site}.json")
    done("init", *(f"{site}.json" for site in sites), "--report", "masked", "-o", "study.toml")
    assert "its reports are masked" in run("page", "study.toml", "-o", "site.html").err
