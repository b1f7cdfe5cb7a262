"""Runs the command lines in a JSON file, by name, in one process. Writes their statuses beside it."""

import json
import sys
import time
from pathlib import Path

from fgsmpi.cli import main
from fgsmpi.parallel.launch import launched

path, statuses = Path(sys.argv[1]), {}
for name, command in json.loads(path.read_text()).items():
    began = time.monotonic()
    statuses[name] = main(command)
    print(f"{name}: status {statuses[name]} in {time.monotonic() - began:.1f} s", file=sys.stderr)
if launched()[1] == 0:
    path.with_suffix(".done").write_text(json.dumps(statuses))
