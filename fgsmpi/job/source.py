"""Read a job file as people save it."""

import codecs
import re
import tomllib
from pathlib import Path
from typing import Any

from fgsmpi.common import limits
from fgsmpi.errors import JobError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
# Strings and comments, which keep their characters, or one character that a paste has changed.
_PASTED = re.compile(
    r'''"""(?:[^\\]|\\.)*?"""|\'\'\'.*?\'\'\'|"(?:[^"\\\n]|\\.)*"|'[^'\n]*'|#[^\n]*|[−\u00a0\u202f\u200b\ufeff]''',
    re.DOTALL,
)
_PLAIN = {"−": "-", "\u00a0": " ", "\u202f": " ", "\u200b": "", "\ufeff": ""}
_ADVICE = (
    (r"[“”‘’„]", 'Curly quotes are not TOML. Use straight ones: "…".'),
    (r'"[^"]*\\', "A backslash starts an escape in TOML. Separate folders with /."),
    (r"=\s*[-+]?\d+,\d", "If the comma marks decimals or thousands, write 0.5 or 10000. A list needs [ ]."),
    (r"[=\[,]\s*[-+]?(\.\d|\d+\.(?!\d))", "TOML wants a digit on both sides of a decimal point: 0.5, 1.0."),
    (r"[=\[,]\s*[-+]?0\d", "TOML allows no leading zeros. If a comma marks decimals, write a point."),
    (r"=\s*(True|False|TRUE|FALSE)\b", "TOML writes true and false in lower case."),
    (r"=[^\"'#]*([A-Za-df-z/*^π×–]|\be)", 'Words and formulas need quotes, as in "1/96"; a minus sign is -.'),
)


def read_document(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            data = file.read(limits.FILE_BYTES + 1)
    except OSError as error:
        raise JobError(f"cannot read the job: {error.strerror}.") from None
    if data.startswith(b"\x89HDF"):
        raise JobError("this is a result, not a job. Try: fgs-mpi show FILE.")
    if len(data) > limits.FILE_BYTES:
        raise JobError(f"the file is larger than the limit of {limits.FILE_BYTES // 2**20} MiB.")
    if not (document := parse_document(decode(data))):
        raise JobError("the file is empty.")
    return document


def decode(data: bytes) -> str:
    encodings = [encoding for mark, encoding in _MARKS if data.startswith(mark)][:1]
    if not encodings and b"\0" in data[:200]:
        encodings = ["utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"]
    for encoding in encodings or ["utf-8", "cp1252"]:
        try:
            return data.decode(encoding)
        except UnicodeDecodeError:
            continue
    raise JobError("the file is not text in UTF-8, UTF-16 or Windows-1252. Save it as UTF-8.")


def parse_document(text: str) -> dict[str, Any]:
    text = text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    if not text.isascii():
        text = _PASTED.sub(lambda match: _PLAIN.get(match[0], match[0]), text)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise JobError("lists or tables are nested past any limit of use.") from None
    except ValueError as error:
        place = re.search(r"at line (\d+)", str(error))
        lines = text.split("\n")
        line = (lines[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]).strip()[:120]
        advice = next((f"\n  {advice}" for pattern, advice in _ADVICE if re.search(pattern, line)), "")
        raise JobError(f"not valid TOML: {str(error)[:200]}: {line}{advice}") from None
