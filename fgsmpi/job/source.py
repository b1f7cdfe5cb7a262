"""Read a job file as people save it."""

import re
import tomllib
from pathlib import Path
from typing import Any

from fgsmpi.common import limits
from fgsmpi.errors import JobError
from fgsmpi.plugin_api.encodings import decode, without_invisibles

# A string or a comment, which keeps its characters, or one character that a paste may have changed.
_PASTED = re.compile(
    r'''("""(?:[^\\]|\\.)*?"""|\'\'\'.*?\'\'\'|"(?:[^"\\\n]|\\.)*"|'[^'\n]*'|#[^\n]*)|[^\0-\x7f]''', re.DOTALL
)
_ADVICE = (
    (r"^```", "Take out the ``` lines that were copied with the job."),
    (r"[“”‘’„]", 'Curly quotes are not TOML. Use straight ones: "…".'),
    (r'"[^"]*\\', "A backslash starts an escape in TOML. Separate folders with /."),
    (r"=\s*[-+]?\d+,\d", "If the comma marks decimals or thousands, write 0.5 or 10000. A list needs [ ]."),
    (r"[=\[,]\s*[-+]?(\.\d|\d+\.(?!\d))", "TOML wants a digit on both sides of a decimal point: 0.5, 1.0."),
    (r"[=\[,]\s*[-+]?0\d", "TOML allows no leading zeros. If a comma marks decimals, write a point."),
    (r"=\s*(True|False|TRUE|FALSE)\b", "TOML writes true and false in lower case."),
    (r"[=\[,]\s*[-+]?[\d.]+ */? *[^\W\d]{2}", 'A number with a unit needs quotes, as in "20 fs".'),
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


def parse_document(text: str) -> dict[str, Any]:
    if not text.isascii():
        text = _PASTED.sub(lambda match: match[1] or without_invisibles(match[0]).replace("−", "-"), text)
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
