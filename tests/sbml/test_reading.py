"""What the elements of a file mean, what is refused, and files as people save them."""

import bz2
import gzip
import io
import lzma
import math
import re
import sys
import zipfile

import jax
import pytest

import jaxsplit as js
from benchmarks.sbml_writer import random_network, sbml
from jaxsplit.sbml import reading as reader

from ..support import KEY

CLEAN = js.models.GENE_SBML.read_text()
BIRTH = "-> A; 1"


def read(*args, **options):
    return js.read_sbml(sbml(*args, **options))


LAWS = {
    "A^2 / (4^2 + A^2)": 9 / 25,
    "A^k": 3**2.5,
    "A^-1 - -A": 1 / 3 + 3,
    "ln(A) + log10(A) + log(2, A)": math.log(3) + math.log10(3) + math.log2(3),
    "sqrt(A) + root(3, A)": 3**0.5 + 3 ** (1 / 3),
    "exp(-A) + abs(k - A)": math.exp(-3) + 0.5,
    "floor(A / 2) + 10 * ceil(A / 2) + factorial(A)": 27,
    "piecewise(1, A < 3, 2, A <= 3, 4) + piecewise(8, A > 3, 16)": 18,
    "(2 < A < 4) + 2 * (A == 3 && !(A != 3)) + 4 * xor(A > 0, A > 1) + 8 * (false || A >= 3)": 11,
    "max(A, k, 1) + min(A, k) + rem(7, A) + quotient(7, A) + implies(A > 5, false)": 9.5,
    "sin(A) + sec(A)^2 + coth(A) + arccot(A) + arcsinh(A)": (
        math.sin(3) + math.cos(3) ** -2 + 1 / math.tanh(3) + math.atan(1 / 3) + math.asinh(3)
    ),
    "pi * exponentiale * A * avogadro * 1e-23": math.pi * math.e * 3 * 6.02214179,
    "A * time + 1 / 2": 6.5,
    "A / (k / A) / (2 * A)": 0.6,
    "A / 0.1 >= 30": 1,
    "A / 0.1 > 30": 0,
}


@pytest.mark.quick
@pytest.mark.parametrize("copies", [1, 3])
def test_laws_alone_and_as_vectors(copies):
    laws = [*LAWS] * copies
    rates = read({"A": 3}, [f"-> A; {law}" for law in laws], {"k": 2.5}).rates(time=2)
    assert rates == pytest.approx({f"r{i}": LAWS[law] for i, law in enumerate(laws)}, rel=1e-5)


@pytest.mark.parametrize("level", [(2, 1), (2, 4), (3, 1), (3, 2)])
def test_functions_local_parameters_rules_and_concentrations(level):
    dilute = {"hasOnlySubstanceUnits": False, "initialConcentration": 1.5}
    network = read(
        {"A": 3, "C": dilute, "Held": {**dilute, "boundaryCondition": True}, "Sum": dilute},
        ["A -> C; hill(A, k); k = 5", "C -> ; cell * k * C", "Held -> A; Held * total", "-> A; r1"],
        {"k": 7, "total": None},
        volume=4,
        level=level,
        functions={"square": "lambda(k, k * k)", "hill": "lambda(k, A, square(k) / A)"},
        rules={"total": "2 * Sum", "Sum": "C + A / cell"},
    )
    assert network.values == {"cell": 4, "k": 7, "r0.k": 5, "A": 3, "C": 6, "Held": 6}
    assert network.rates() == pytest.approx({"r0": 1.8, "r1": 42, "r2": 1.5 * 4.5, "r3": 42})
    assert network.with_values({"cell": 2, "r0.k": 9}).rates()["r0"] == pytest.approx(1)
    assert network.with_values({"cell": 2}).values["C"] == 3


def test_initial_assignments_follow_the_values_that_they_use():
    network = read(
        {"A": 1, "B": {"hasOnlySubstanceUnits": False}},
        ["A -> B; rate * A * other"],
        {"dose": 4, "rate": None, "half": 2, "other": 1},
        volume=3,
        initial={"B": "A + time", "A": "2 * dose", "rate": "ln(2) / half"},
    )
    assert [network.values[name] for name in "AB"] == [8, 24]
    assert network.with_values({"dose": 1}).values["B"] == 6
    assert network.with_values({"A": 5}).values["B"] == 15
    assert network.rate_constants == {"half": 2, "other": 1}


def test_a_femtolitre_and_avogadros_number_cancel_before_float32_sees_them():
    law = "2 A -> ; k * A * (A - 1) / avogadro^2 / cell^2"
    assert read({"A": 5}, [law], {"k": 6.02214179e8**2}, volume=1e-15).rates()["r0"] == 20


def test_a_long_sum():
    names = [f"S{i}" for i in range(900)]
    network = read(dict.fromkeys(names, 2), [f"-> S0; {' + '.join(names)}"])
    assert network.rates()["r0"] == 1800


def changed(old, new):
    assert old in CLEAN
    return lambda: io.StringIO(CLEAN.replace(old, new, 1))


def with_event(trigger="A > 1", changes=None, **options):
    return lambda: sbml(
        {"A": 1}, [BIRTH], {"k": 1}, events=[(trigger, changes or {"A": "0"}, options)]
    )


def doubling(depth):
    calls = {f"f{i + 1}": f"lambda(x, f{i}(x) + f{i}(x + 1))" for i in range(depth)}
    return sbml({"A": 1}, [f"-> A; f{depth}(A)"], functions={"f0": "lambda(x, x)", **calls})


MATH = '<math xmlns="http://www.w3.org/1998/Math/MathML"><ci>mrna</ci></math>'
ALGEBRAIC = f"<listOfRules><algebraicRule>{MATH}</algebraicRule></listOfRules><listOfReactions>"
PACKAGE = 'xmlns:p="http://www.sbml.org/sbml/level3/version1/{}/version1" p:required="true" level='
SUBMODELS = '<p:listOfSubmodels><p:submodel p:id="part" p:modelRef="{}"/></p:listOfSubmodels>'
ANNOTATION = (
    "<annotation><Bioscrape><DelayType> {}</DelayType></Bioscrape></annotation><listOfProducts>"
)
THREE_HALVES = (
    sbml({"A": 0}, [BIRTH], level=(2, 4))
    .read()
    .replace(
        '<speciesReference species="A" stoichiometry="1"/>',
        '<speciesReference species="A"><stoichiometryMath>'
        + MATH.replace("<ci>mrna</ci>", '<cn type="rational">3<sep/>2</cn>')
        + "</stoichiometryMath></speciesReference>",
    )
)


def with_package(name, within=""):
    text = CLEAN.replace("level=", PACKAGE.format(name), 1)
    return io.StringIO(prefixed(text.replace("</model>", f"{within}</model>"), name))


def prefixed(text, name="comp"):
    return re.sub(r"(?<=[</ ])p:", f"{name}:", text).replace("xmlns:p=", f"xmlns:{name}=")


TIED = [("A > 1", {"A": f"{i}"}, {"priority": 1}) for i in range(2)]
REFUSED = {
    "rate rule for `k`.*Replace it by reactions": lambda: sbml(
        {"A": 1}, [BIRTH], {"k": 1}, rate_rules={"k": "1"}
    ),
    "line .*algebraic rule.*Solve": changed("<listOfReactions>", ALGEBRAIC),
    "reaction `r0`.*`delay`": lambda: sbml({"A": 1}, ["-> A; delay(A, 1)"]),
    "reaction `r0`.*`rateOf`": lambda: sbml({"A": 1}, ["-> A; rateOf(A)"]),
    "event `e0`: it has a delay": with_event(delay=2),
    "event `e0`.*not linear in the time": with_event("sin(time) > 0"),
    "event `e0`.*priority is a formula": with_event(priority="A"),
    "`e0` and `e1` have one priority": lambda: sbml({"A": 1}, [BIRTH], events=TIED),
    "package `qual`": lambda: with_package("qual", "<p:listOfTransitions/>"),
    "package `.*unheard": lambda: with_package("unheard", "<p:anything/>"),
    "prefix `c`": lambda: io.StringIO(
        with_package("comp", SUBMODELS.format("lost"))
        .read()
        .replace("comp:", "c:")
        .replace(":comp=", ":c=")
    ),
    "submodel is of `lost`": lambda: with_package("comp", SUBMODELS.format("lost")),
    "`gene` is a submodel of itself": lambda: with_package("comp", SUBMODELS.format("gene")),
    "reaction `transcribe`.*annotation gives it a delay": changed(
        "<listOfProducts>", ANNOTATION.format("type=fixed products=mrna delay=2")
    ),
    r"`r0` changes `A` by 1\.5": lambda: io.StringIO(THREE_HALVES),
    "`r0`.*uses `B`": lambda: sbml({"A": 1}, ["-> A; B"]),
    "species `B`, which the file lacks": lambda: sbml({"A": 1}, ["-> B; 1"]),
    "calls `f`": lambda: sbml({"A": 1}, ["-> A; f(A)"]),
    "`f` calls itself": lambda: sbml({"A": 1}, ["-> A; f(A)"], functions={"f": "lambda(x, f(x))"}),
    "`[ab]` and `[ab]` in a circle": lambda: sbml(
        {"A": 1}, [BIRTH], {"a": 1, "b": 1}, rules={"a": "b", "b": "a"}
    ),
    "nothing jumps": lambda: sbml({"A": 1}, ["A -> A; 1"]),
    "limit of 20,000 terms": lambda: doubling(40),
    "id `mrna` twice": changed('parameter id="translation"', 'parameter id="mrna"'),
    "line 8: this is not valid SBML": changed("initialAmount", "initialAmout"),
    "line .*damaged": lambda: io.StringIO(CLEAN[:900]),
    "line 1.*damaged": lambda: io.BytesIO(b""),
    "holds `<html>`": lambda: io.StringIO("<html><body>Not found</body></html>"),
    "no edition of SBML": changed("level3/version2/core", "level3"),
    "no XML entities": changed("<sbml", '<!DOCTYPE a [<!ENTITY b "c">]><sbml'),
    "nested past the limit": changed("<ci>transcription</ci>", "<apply><abs/>" * 2000),
    "limit of 30 MB": lambda: io.BytesIO(gzip.compress(b" " * 31_000_000, 1)),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals_name_the_element(message):
    with pytest.raises(js.FileError, match=message):
        js.read_sbml(REFUSED[message]())


def test_a_refusal_lists_all_that_is_wrong():
    text = sbml(
        {"A": 1},
        ["-> A; delay(A, 1)", "-> A; B", "-> 0.5 A; f(1) + 1", "-> 0.5 A; r0"],
        {"k": 1},
        rate_rules={"k": "1"},
        events=[("A > 1", {"A": "0"}, {"delay": 2})],
    )
    with pytest.raises(js.FileError, match="7 faults") as refusal:
        js.read_sbml(text)
    for cause in ("`delay`", "`B`", "`f`", "rate rule", "event `e0`", "`r3` changes"):
        assert cause in str(refusal.value)
    with pytest.raises(ValueError, match=r"(?s)`A` starts.*`B` starts"):
        read({"A": 0.5, "B": 1e-7}, ["A -> B; A"]).rates()


GENE_RATES = {"transcribe": 10, "lose_mrna": 10, "translate": 4, "lose_protein": 4}
PORT = '<p:listOfPorts><p:port p:id="out" p:idRef="protein"/></p:listOfPorts>'
FLAGS = r' (constant|boundaryCondition|hasOnlySubstanceUnits|reversible|fast|size)="\w+"'
READABLE = {
    "a package that is not used": lambda: with_package("qual"),
    "an unknown one": lambda: with_package("unheard"),
    "a port": lambda: with_package("comp", PORT),
    "no flags and no size": lambda: io.StringIO(re.sub(FLAGS, "", CLEAN)),
    "no stoichiometry": lambda: io.StringIO(CLEAN.replace(' stoichiometry="1"', "")),
    "no delay": changed("<listOfProducts>", ANNOTATION.format("type=none")),
}


@pytest.mark.parametrize("form", READABLE)
def test_what_simulators_read(form):
    assert js.read_sbml(READABLE[form]()).rates() == GENE_RATES


def test_submodels_are_flattened(tmp_path):
    (tmp_path / "gene.xml").write_text(CLEAN)
    own = sbml({"A": 2}, ["A -> ; 3 * A"]).read().replace("level=", PACKAGE.format("comp"), 1)
    replaces = '<p:listOfReplacedElements><p:replacedElement p:submodelRef="part" p:idRef="mrna"/>'
    own = re.sub("(<species .*)/>", rf"\1>{replaces}</p:listOfReplacedElements></species>", own)
    own = own.replace(
        "</model>",
        f"{SUBMODELS.format('outer')}</model><p:listOfExternalModelDefinitions>"
        '<p:externalModelDefinition p:id="outer" p:source="gene.xml" p:modelRef="gene"/>'
        "</p:listOfExternalModelDefinitions>",
    )
    (tmp_path / "whole.xml").write_text(prefixed(own))
    rates = js.read_sbml(tmp_path / "whole.xml").rates()
    assert rates == {"r0": 6} | {f"part__{name}": x for name, x in GENE_RATES.items()}
    (tmp_path / "gene.xml").unlink()
    with pytest.raises(js.FileError, match=r"lies in 'gene\.xml', which is no file"):
        js.read_sbml(tmp_path / "whole.xml")


def test_submodels_that_double_are_refused_quickly():
    pair = SUBMODELS.replace("/></", '/><p:submodel p:id="twin" p:modelRef="{0}"/></').replace(
        "{}", "{0}"
    )
    levels = [f'<p:modelDefinition id="m{i}">{pair.format(f"m{i + 1}")}' for i in range(40)]
    levels = "".join(f"{x}</p:modelDefinition>" for x in [*levels, '<p:modelDefinition id="m40">'])
    text = with_package("comp", pair.format("m0")).read()
    text = text.replace(
        "</sbml>", f"<p:listOfModelDefinitions>{levels}</p:listOfModelDefinitions></sbml>"
    )
    with pytest.raises(js.FileError, match="limit of 100,000 elements"):
        js.read_sbml(io.StringIO(prefixed(text)))


def test_a_unique_name_serves_as_an_id():
    names = {"S1": "Ca2+", "S2": "twin", "S3": "twin", "S4": "S1"}
    species = {key: {"initialAmount": 3, "name": name} for key, name in names.items()}
    network = read(species, ["S1 + S2 + S3 + S4 -> ; 0"]).with_values({"Ca2+": 5})
    assert network.names == {"Ca2+": "S1"} and "S1 (Ca2+)" in repr(network)
    problem = network.passage("Ca2+", 1, event="<=")
    assert problem.score(problem.start) == network.amounts(problem.start)["Ca2+"] == 5
    with pytest.raises(ValueError, match="no id 'twin'"):
        network.passage("twin", 1)


def test_volumes_that_are_points_or_follow_from_a_concentration():
    dilute = {"hasOnlySubstanceUnits": False}
    text = sbml({"A": {**dilute, "initialAmount": 10}}, ["A -> ; A"], volume=2).read()
    point = text.replace('id="cell"', 'id="cell" spatialDimensions="0"')
    assert js.read_sbml(io.StringIO(point)).rates() == {"r0": 5}
    species = {"A": {**dilute, "initialConcentration": 2}}
    circle = read(species, ["A -> ; A"], {"k": None}, initial={"cell": "k", "k": "5 * A"})
    assert circle.values == {"k": 10, "cell": 10, "A": 20}


def test_too_many_reactions(monkeypatch):
    monkeypatch.setattr(reader, "_MOST_REACTIONS", 9)
    with pytest.raises(js.FileError, match="limit of 9 reactions"):
        js.read_sbml(random_network(10))


def test_what_new_values_can_mend_is_refused_only_when_it_is_used():
    network = read({"A": 2.5}, ["A -> ; k * A"], {"k": None})
    with pytest.raises(ValueError, match=r"`A` starts with the amount 2\.5.*with_values"):
        network.passage("A", 5)
    with pytest.raises(ValueError, match="gives `k` no value"):
        network.with_values({"A": 3}).rates()
    assert network.with_values({"A": 3, "k": 2}).rates() == {"r0": 6}
    tiny = network.with_values({"A": 3, "k": 1e-50})
    assert tiny.rates()["r0"] == pytest.approx(3e-50, rel=1e-12, abs=0)
    with pytest.raises(ValueError, match=r"cannot hold the number 1e-50, which comes of `k`"):
        jax.jit(tiny.rates)()
    with pytest.raises(ValueError, match=r"`r0` changes `A` by 0\.5"):
        read({"A": 2}, ["-> 0.5 A; 1"]).simulate(KEY, [1])


def test_an_unknown_id_gets_the_nearest():
    network = read(
        {"p53": 1}, ["-> p53; rate; rate = 1"], {"k": 1, "twice": 1}, rules={"twice": "2*k"}
    )
    with pytest.raises(ValueError, match=r"no id 'P53'. Did you mean 'p53'"):
        network.passage("P53", 5)
    with pytest.raises(ValueError, match=r"Did you mean 'r0.rate'"):
        network.with_values({"rate": 2})
    with pytest.raises(KeyError, match="Did you mean 'p53'"):
        js.estimate(KEY, network.passage(lambda x: x["p54"], 5, horizon=1))
    with pytest.raises(ValueError, match=r"rule determines `twice`. Change k"):
        network.with_values({"twice": 2})
    with pytest.raises(ValueError, match="No reaction or event changes `k`"):
        network.passage("k", 5)


def test_a_net_rate_is_pointed_out():
    with pytest.warns(UserWarning, match="`r0` is reversible"):
        read({"A": 9, "B": 0}, ["A <-> B; 2 * (3 * A - B)"])


def zipped(data, *others):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name in ("model.xml", "manifest.xml", "plan.sedml", *others):
            archive.writestr(name, data)
    return buffer.getvalue()


NAMED = CLEAN.replace("A gene", "Un gène")
SAVED = {
    "crlf": NAMED.replace("\n", "\r\n").encode(),
    "cr": NAMED.replace("\n", "\r").encode(),
    "bom": NAMED.encode("utf-8-sig"),
    "utf-16, still declared as UTF-8": NAMED.encode("utf-16"),
    "utf-16 with no mark": NAMED.replace("UTF-8", "UTF-16").encode("utf-16-be"),
    "windows": NAMED.replace("UTF-8", "windows-1252").encode("cp1252"),
    "blank lines first": f"\n\n{NAMED}".encode(),
    "no declaration": NAMED.partition("\n")[2].encode(),
    "loose notes": NAMED.replace("<listOfComp", "<notes>By me</notes><listOfComp", 1).encode(),
    **{pack.__module__: pack(NAMED.encode()) for pack in (gzip.compress, bz2.compress)},
    "xz": lzma.compress(NAMED.encode()),
    "zip": zipped(NAMED),
}


@pytest.mark.parametrize("form", SAVED)
def test_files_as_people_save_them(form):
    network = js.read_sbml(io.BytesIO(SAVED[form]))
    assert network.rates() == GENE_RATES


def test_a_drawing_that_an_editor_left_in_the_wrong_level_does_no_harm():
    stray = PACKAGE.format("layout").replace("true", "false").replace("p:", "layout:")
    text = sbml({"A": 1}, [BIRTH], level=(2, 4)).read()
    text = text.replace("level=", stray.replace(":p=", ":layout="), 1)
    assert js.read_sbml(io.StringIO(text)).rates() == {"r0": 1}


def test_a_zip_of_two_models_is_not_guessed_at():
    with pytest.raises(js.FileError, match="zip archive of 2 files"):
        js.read_sbml(io.BytesIO(zipped(CLEAN, "other.xml")))


def test_without_libsbml(monkeypatch):
    monkeypatch.setitem(sys.modules, "libsbml", None)
    with pytest.raises(ImportError, match="pip install python-libsbml"):
        js.read_sbml(js.models.GENE_SBML)
