"""A family list, in every form that people save it, gives the names that a person would see, or a refusal."""

from pathlib import Path

import pytest
from running import run
from tables.helpers import workbook

import fedfwer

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
    "names", [["x", "y", "z"], ["0", "1", "2"], ["1,25-D", "25,26-D"], ["protein", "fat"]]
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
