"""A family list, in every form that people save it, gives the names that a person would see, or a refusal."""

from pathlib import Path

import pytest
from running import run
from tables.helpers import workbook

import fedfwer
from fedfwer.tables.families import read_family
from fedfwer.tables.options import TableOptions

GENES = ["TP53", "EGFR", "KRAS"]


@pytest.fixture
def init(write, tmp_path):
    def init(content, *flags):
        out = tmp_path / "protocol.toml"
        ran = run("init", "--sites", "A", "--report", "full", "--family", write(content), "-o", out, *flags)
        return (None if ran.status else fedfwer.load_protocol(out).hypotheses), ran.err

    return init


@pytest.mark.parametrize(
    "content",
    [
        *(
            f"{header}\nTP53\nEGFR\nKRAS\n"
            for header in ('"x"', "0", "V1", "gene", "Gene Symbol", "protein_id", "ID")
        ),
        *(separator.join(GENES) for separator in (",", "; ", "\t")),
        "['TP53', 'EGFR', 'KRAS']\n",
        "marker,\nTP53,\nEGFR,\nKRAS,\n",
        "TP53;;\nEGFR;;\nKRAS;;\n;;\n",
        '"","protein"\n"1","TP53"\n"2","EGFR"\n"3","KRAS"\n',
        ",0\n0,TP53\n1,EGFR\n2,KRAS\n",
        "protein,description\nTP53,tumour protein\nEGFR,receptor\nKRAS,GTPase\n",
        "symbol\tchr\nTP53\t17\nEGFR\t7\nKRAS\t12\n",
        "symbol,p\nTP53,0.1\nNA,0.2\nEGFR,0.3\nNA,0.4\nKRAS,0.5\n",
        "TP53\t17\nEGFR\t7\nKRAS\t12\n",
        "TP53\ttumour protein\nEGFR\treceptor\nKRAS\tGTPase\n",
        "1\tTP53\n2\tEGFR\n3\tKRAS\n",
        "TP53\t0.01\nEGFR\t0.2\nKRAS\t0.3\n",
        '"symbol" "kind"\n"1" "TP53" "a b"\n"2" "EGFR" "c"\n"3" "KRAS" "c"\n',
        '"protein","kind"\n"1","TP53","a,b"\n"2","EGFR","c"\n"3","KRAS","c"\n',
        '"symbol" "kind"\n"TP53" "a b"\n"EGFR" "c"\n"KRAS" "c"\n',
        "symbol kind arm\nTP53 a p\nEGFR c p\nKRAS c q\n",
        '"x"\n"4" "TP53"\n"9" "EGFR"\n"2" "KRAS"\n',
        "Genes of interest:\nTP53\nEGFR\nKRAS\n",
        "My list\nGene symbol\nTP53\nEGFR\nKRAS\n",
        'c("TP53", "EGFR", "KRAS")\n',
        "sep=,\ngene\nTP53\nEGFR\nKRAS\n",
        'Our panel\n""\ngene\nTP53\nEGFR\nKRAS\n',
        "Panel of 2024\n\nTP53\nEGFR\nKRAS\n",
        workbook(S=[["Our panel"], [], ["Gene"], *([gene] for gene in GENES)]),
        workbook(S=[GENES]),
        workbook(S=[["Gene"], *([gene] for gene in GENES)]),
    ],
    ids=lambda each: repr(each)[:24],
)
def test_the_names_are_found_and_shown(init, content):
    names, said = init(content)
    assert names == GENES
    assert "the family has 3 name(s): 'TP53', 'EGFR', 'KRAS'" in said
    assert "header" in said


@pytest.mark.parametrize(
    ("content", "names"),
    [("IDS\nIDUA\nARSB\n", ["IDS", "IDUA", "ARSB"]), ("target\nrs1\nrs2\n", ["target", "rs1", "rs2"])],
)
def test_a_first_line_that_may_be_a_header_is_not_settled_in_silence(init, content, names):
    found, said = init(content)
    assert found == names
    assert "warning: " in said
    assert init(content, "--id-column", names[0])[0] == names[1:]


@pytest.mark.parametrize(
    "names",
    [
        *(["x", "y", "z"], ["0", "1", "2"], ["1,25-D", "25,26-D"], ["protein", "fat"]),
        *(["1 month", "2 months", "3 months"], ["30 day mortality", "90 day readmission"]),
        *(["1,2-diol", "2,3-diol", "3,4-diol"], ["gene A", "gene B"], ["probe depth", "gum recession"]),
        *(["gene expression", "IL6 level", "CRP level"], ["body mass", "heart rate", "protein", "HDL"]),
    ],
)
def test_names_that_only_look_like_something_else_stay(init, names):
    assert init("\n".join(names))[0] == names


@pytest.mark.parametrize(
    ("content", "remedy", "names"),
    [
        ("locus,gene\nL1,AHRR\nL2,GFI1\n", "locus", ["L1", "L2"]),
        ("stoff,einheit\nNatrium,mmol\nKalium,mmol\n", "stoff", ["Natrium", "Kalium"]),
    ],
)
def test_an_unclear_table_is_refused_with_a_remedy_that_works(init, content, remedy, names):
    assert init(content)[0] is None
    assert "--id-column" in init(content)[1]
    assert init(content, "--id-column", remedy)[0] == names


def test_another_alphabet_in_an_old_code_page_is_refused(init):
    assert "save it as UTF-8" in init("\u0420\u043e\u0441\u0442\n\u0412\u0435\u0441\n".encode("cp1251"))[1]
    assert init("\u0420\u043e\u0441\u0442\n\u0412\u0435\u0441\n".encode("cp1251"))[0] is None
    names, said = init("Größe\ncafé\n".encode("cp1252"))
    assert (names, "Windows-1252" in said) == (["Größe", "café"], True)


@pytest.mark.parametrize("as_given", [str, Path])
def test_python_reads_a_family_file_as_init_does(tmp_path, as_given):
    path = tmp_path / "variants.tsv"
    path.write_text("variant_id\teffect_allele\tother_allele\nrs1\tA\tG\nrs2\tC\tT\n")
    options = ["--direction", "either", "--report", "full"]
    assert run("init", "--sites", "A,B", "--family", path, *options, "-o", tmp_path / "p.toml").status == 0
    made = fedfwer.make_protocol(["A", "B"], as_given(path), direction="either", report="full")
    assert made == fedfwer.load_protocol(tmp_path / "p.toml")


WORDS = ["fever", "cough", "rash"]


@pytest.mark.parametrize("separator", " \t,;")
@pytest.mark.parametrize("quote", ['"', ""])
@pytest.mark.parametrize("header", ["x", "effect", None])
def test_row_numbers_are_no_part_of_a_name(write, separator, quote, header):
    lines = [[str(number), name] for number, name in enumerate(WORDS, 1)]
    lines = lines if header is None else [[header], *lines]
    text = "".join(separator.join(f"{quote}{cell}{quote}" for cell in line) + "\n" for line in lines)
    is_doubtful = (separator, quote, header) == (" ", "", None)  # It could be `1 month`, `2 years` and so on.
    assert read_family(write(text)).identifiers.to_list() == (text.splitlines() if is_doubtful else WORDS)


def test_whole_numbers_beside_row_numbers_are_the_names(init):
    assert init('"","entrez"\n"1",7157\n"2",1956\n"3",3845\n')[0] == ["7157", "1956", "3845"]


def test_a_table_from_r_keeps_its_alleles(write):
    text = '"SNP" "A1" "A2"\n"1" "rs1" "A" "G"\n"2" "rs2" "C" "T"\n'
    family = read_family(write(text), TableOptions(need_effects=True))
    assert b"".join(family.lines()) == b"A\tG\trs1\nC\tT\trs2\n"


@pytest.mark.parametrize(
    "top",
    [
        "effect",
        "Outcome measure",
        "Table S1. Symptoms",
        "Study ABC\nVersion 2\n",
        "Trial outcomes\n\noutcome",
        "Table 1: all\nMay 2024\n\nid",
    ],
)
def test_titles_and_headings_are_left_out(init, top):
    assert init("\n".join([top, *WORDS]))[0] == WORDS


def test_an_unknown_heading_under_a_title_can_be_named(init):
    content = "Unsere Studie\n\nSymptom\nfever\ncough\nrash\n"
    assert "--id-column" in init(content)[1]
    assert init(content, "--id-column", "Symptom")[0] == WORDS


@pytest.mark.parametrize(
    "content",
    [
        "Contrast\nIDM\nASM",
        "Overall survival\n\nPFS\nORR\nDOR",
        "Total cholesterol\nBody mass index\n\nLDL\nHDL\nCRP",
        "very preterm\nlate preterm\nterm\npost term\nstillbirth",
        "Digit span\nSymbol\nStroop",
        "id\n6 MWT\n25 OHD\n17 OHP",
        "1 month\n2 year survival\n3 vessel disease",
    ],
)
def test_no_name_is_lost_for_its_shape(init, content):
    assert init(content)[0] == [line for line in content.splitlines() if line not in ("", "id")]


def test_an_empty_row_between_groups_of_names_makes_no_title(init):
    assert init("heart rate\nbody mass\n\nfever\ncough\nrash\n")[0] == ["heart rate", "body mass", *WORDS]


def test_what_is_left_out_on_a_guess_can_be_kept(init):
    names = ["1 day", "2 weeks", "3 months"]
    assert "put quotes around each whole name" in init("\n".join(["time", *names]))[1]
    assert init("\n".join(f'"{name}"' for name in names))[0] == names
    assert "put `id` above it" in init("total protein\nalbumin\nurea\n")[1]
    assert init("id\ntotal protein\nalbumin\nurea\n")[0] == ["total protein", "albumin", "urea"]


def test_row_names_that_are_text_are_not_chosen_in_silence(init):
    content = '"x"\n"a" "fever"\n"b" "cough"\n"c" "rash"\n'
    assert init(content)[0] is None
    assert init(content, "--id-column", "x")[0] == WORDS


def test_a_name_that_runs_over_two_lines_is_refused(init):
    names, said = init('id\n"fever\nat night"\ncough\n')
    assert (names, "row 2" in said) == (None, True)


def test_a_pvar_file_gets_no_warning(init):
    names, said = init("##source=x\n#CHROM\tPOS\tID\tREF\tALT\nX\t10\trs1\tA\tG\nX\t20\trs2\tC\tT\n")
    assert (names, "warning" in said) == (["rs1", "rs2"], False)


@pytest.mark.parametrize(("rows", "is_warned"), [("", True), ("sign,0.41234\n", False)])
def test_report_sees_a_header_that_became_a_name(init, write, tmp_path, rows, is_warned):
    assert init("sign\nfever\ncough\n")[0] == ["sign", "fever", "cough"]
    table = write(f"Sign,p\nfever,0.01234\ncough,0.51234\n{rows}", "A.csv")
    ran = run("report", tmp_path / "protocol.toml", table, "--site", "A", "-o", tmp_path / "A.json")
    assert (ran.status, "'sign', is the heading" in ran.err) == (0, is_warned)


def test_two_words_on_each_line_may_be_a_table(init):
    content = "symbol kind\nTP53 a\nEGFR c\nKRAS c\n"
    assert "pick a column with --id-column" in init(content)[1]
    assert init(content, "--id-column", "symbol")[0] == GENES
