"""Spellings and packagings of one problem, which must all read alike."""

import bz2
import gzip
import lzma
import re

import numpy as np
import pytest

import rph
from rph._frontends.smps import text as text_module


def sub(pattern, replacement):
    return lambda text: re.sub(pattern, replacement, text, flags=re.MULTILINE)


SPELLINGS = {
    "free format": sub(" +", " "),
    "tabs": sub(" +", "\t"),
    "no indentation": sub("^ +", ""),
    "all indented": sub("^", "  "),
    "crlf": sub("\n", "\r\n"),
    "cr": sub("\n", "\r"),
    "blank lines and trailing blanks": sub("\n", "  \n\n"),
    "lower case": str.lower,
    "lower-case keywords": sub(r"^[A-Z]+|^ [A-Z]+ |DISCRETE", lambda match: match[0].lower()),
    "no title": sub("^(NAME|TIME|STOCH).*", ""),
    "a sense above the title": sub("^NAME", "OBJSENSE\n MIN\nNAME"),
    "no first header": sub("^(ROWS|PERIODS)", ""),
    "no DISCRETE": sub("DISCRETE", ""),
    "no ENDATA": sub("\nENDATA\n", ""),
    "ctrl-z": lambda text: text + "\x1a",
    "D exponents": sub(r"(\d+)\.0\b", r"\g<1>0.D-01"),
    "unicode minus": sub("-1.0", "\N{MINUS SIGN}1.0"),
    "trailing comments": sub(r"(\d)$", r"\1 $ a remark"),
    "another RHS name": sub("^    RHS   ", "    DEMAND"),
    "an RHS set named like a bound": sub("^    RHS ", "    LO  "),
    "blanks in fixed-format names": sub("BUY(.) |(SPACE|BALANC)E?(.)", lambda m: _blank(m[0])),
    "columns named like keywords": lambda text: (
        text.replace("BUY3 ", "BL   ").replace("BUY2 ", "ROWS ").replace("SILO ", "TIME ")
    ),
    "a column named with a star": sub("SHORT3", "*SHORT"),
}


def _blank(name):
    return name[0] + " " + name[2:]


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings(pellets, arrays, spelling):
    changed = pellets.each(SPELLINGS[spelling])
    assert changed != pellets
    np.testing.assert_equal(arrays(changed.read()), arrays(pellets.read()))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "latin-1", "utf-16", "utf-32"])
def test_encodings(pellets, encoding):
    paths = pellets.each(sub("SILO", "SILÖ")).write(lambda text: text.encode(encoding))
    assert rph.read_smps(*paths)._compiled.layout.stages[0] == (("SILÖ", ()), ("BUY1", ()))


@pytest.mark.parametrize(
    ("extensions", "compress"),
    [
        ((".cor", ".tim", ".sto"), bytes),
        ((".CORE", ".Time", ".STOCH"), bytes),
        ((".mps.gz", ".tim.gz", ".sto.GZ"), gzip.compress),
        ((".cor.bz2", ".tim.bz2", ".sto.bz2"), bz2.compress),
        ((".cor.xz", ".tim.xz", ".sto.xz"), lzma.compress),
    ],
)
def test_ways_to_name_the_files(pellets, extensions, compress):
    core, time, stoch = pellets.write(lambda text: compress(text.encode()), extensions)
    index = pellets.folder / "lists" / "all.SMPS"
    index.parent.mkdir()
    index.write_text("".join(f"../{path.name}\r\n" for path in (core, time, stoch)))
    stem = str(pellets.folder / "pellets")
    for named in ([pellets.folder], [stem], [core], [stoch], [core, time], [index], [index.parent]):
        assert len(rph.read_smps(*named).tree) == 9


def test_files_that_cannot_be_found(pellets):
    core, time, stoch = pellets.write()
    (pellets.folder / "other.sto").write_text(pellets.sto)
    for named, message in [
        ([pellets.folder], r"several stoch files \(other.sto, pellets.sto\)"),
        ([pellets.folder / "other"], "found no core file.*pellets.cor"),
        ([pellets.folder / "nothing"], "nothing does not exist"),
        ([core, time, pellets.folder / "x.sto"], "cannot read .*x.sto"),
        ([core, time, pellets.folder], "cannot read"),
        ([time, core, stoch], "line 2: this is not a core file"),
        ([core, stoch, time], "line 3: a time file has no INDEP section"),
        ([None], "None is not a path"),
    ]:
        with pytest.raises(rph.ModelError, match=message):
            rph.read_smps(*named)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "gives no distribution"),
        ("STOCH\nENDATA".encode("utf-16-le"), "save it as UTF-8"),
        (b"PK\x03\x04\x00\x00", "not a text file"),
        (gzip.compress(b"STOCH" * 99)[:-9], "cannot read"),
        (gzip.compress(b"\n" * 2**21), "limit of 1 MiB"),
        (b"\n" * 101, "limit of 100 lines"),
        (b"STOCH\n" + b"x" * 20_000, "line 2: the line is over"),
    ],
    ids=[
        "empty",
        "no byte-order mark",
        "binary",
        "cut short",
        "too large",
        "many lines",
        "long line",
    ],
)
def test_unreadable_content(pellets, monkeypatch, content, message):
    monkeypatch.setattr(text_module, "MAX_BYTES", 2**20)
    monkeypatch.setattr(text_module, "MAX_LINES", 100)
    paths = pellets.write()
    paths[2].write_bytes(content)
    with pytest.raises(rph.ModelError, match=message):
        rph.read_smps(*paths)
