"""Every public name, and every member that a plugin defines or is handed, has its contract in the docs."""

import inspect
import re

import pytest

import fgsmpi
from support import ROOT

# The index only points to the contracts, so it does not count as one.
GUIDE, INDEX = (ROOT / "docs/plugins.md").read_text(encoding="utf-8").split("## Index of public names")
FOR_USERS = re.search(r"^\|(.*)\|.*\(results\.md\)", INDEX, re.M)[1]


def code_words(text):
    return set(re.findall(r"\w+", " ".join(re.findall(r"`([^`]+)`", re.sub(r"(?s)```.*?```", "", text)))))


@pytest.mark.parametrize("name", [name for name in fgsmpi.__all__ if name != "__version__"])
def test_every_public_name_is_documented(name):
    if name in code_words(FOR_USERS):
        assert name in code_words((ROOT / "docs/results.md").read_text(encoding="utf-8"))
        return
    public, members = getattr(fgsmpi, name), set()
    for base in public.__mro__ if inspect.isclass(public) else ():
        if base.__module__.startswith("fgsmpi.") and not base.__module__.endswith("key_types"):
            members |= {*vars(base), *inspect.get_annotations(base)}
    own = {member for member in members if not member.startswith(("_", "model_"))}
    assert {name, *own} - code_words(GUIDE) == set()
