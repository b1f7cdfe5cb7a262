"""Text files in any common encoding, and names with characters that cannot be seen."""

from pathlib import Path

import pytest
import tomli_w

import fgsmpi
from fgsmpi.job.reader import read_job
from fgsmpi.job.source import read_document
from support import small_job

TEXT = "Größe 5 µm\n3 eV/Å²\n"


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-be", "cp1252"]
)
def test_every_encoding_gives_the_same_text(encoding, line_end):
    Path("text").write_bytes(TEXT.replace("\n", line_end).encode(encoding))
    assert fgsmpi.read_text("text") == TEXT


@pytest.mark.parametrize(
    ("data", "message"),
    [(b"\x7fELF\2\1\1\0\0\xfftext", "not text"), (TEXT.encode("utf-16") + b"x", "UTF-16")],
)
def test_what_is_not_text_is_refused_by_name(data, message):
    Path("data.txt").write_bytes(data)
    with pytest.raises(fgsmpi.JobError, match=f"data.txt.*{message}"):
        fgsmpi.read_text("data.txt")
    with pytest.raises(fgsmpi.JobError, match="cannot read absent"):
        fgsmpi.read_text("absent")


def name_read(name, before=b"", after=b""):
    text = tomli_w.dumps(small_job({"observe": [{"kind": "norm\u200b", "name": name}]}))
    Path("job.toml").write_bytes(before + text.replace(" = ", "\u2009=\u00a0").encode() + after)
    return read_job(read_document(Path("job.toml")), Path()).observe[0].options.name


@pytest.mark.parametrize("mark", [b"", b"\xef\xbb\xbf"])
@pytest.mark.parametrize(
    "comment", [b"# 5 \xb5m", b"# \x81\x8d", "# 計算".encode("shift-jis"), b"# cut \xe2\x88"]
)
def test_a_stray_byte_in_a_comment_changes_no_name(mark, comment):
    assert name_read("Größe ψ", mark, comment) == "Größe ψ"


@pytest.mark.parametrize("gap", ["\u00a0", "\u202f", "\u2009", "\u3000", " \u200b", "\u00ad "])
def test_any_space_in_a_name_is_a_plain_one(gap):
    assert name_read(f"return{gap}amplitude") == "return amplitude"


def test_a_joiner_stays_where_it_is_part_of_the_spelling():
    assert name_read("تابع\u200cها a\u200db") == "تابع\u200cها ab"


def test_a_refused_name_is_told_which_character_is_wrong():
    with pytest.raises(fgsmpi.JobError, match=r"it holds '\\t'"):
        name_read("a\tb")
