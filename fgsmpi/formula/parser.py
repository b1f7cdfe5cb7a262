"""Text to syntax tree.

A tree is a tuple: ("number", value), ("name", name), ("index", name, indices), ("call", name, arguments),
("power", base, exponent), ("negate", operand), or ("chain", first, [(operator, operand), …]).
"""

import functools
import re
import unicodedata
from collections.abc import Callable
from typing import Any, NoReturn

from fgsmpi.common import limits
from fgsmpi.errors import JobError

Tree = tuple[Any, ...]

_PASTED = str.maketrans(
    dict.fromkeys("−–‐‑", "-")
    | dict.fromkeys("×·⋅∙∗", "*")
    | dict.fromkeys("÷∕⁄", "/")
    | dict.fromkeys("\u200b\ufeff\u2060", "")
    | {"π": " pi "}
)
_SUPERSCRIPT = re.compile("[⁻⁺]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+")
_TOKEN = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|[^\W\d]\w*|\*\*|\S")
_DIGITS = "0123456789"
DECIMAL_COMMA = "If a comma marks decimals, write a point: 0.5."


def normalise(text: str) -> str:
    """Spell pasted mathematics in plain characters."""
    text = _SUPERSCRIPT.sub(lambda match: f"^({unicodedata.normalize('NFKC', match[0])})", text)
    for character in text:
        if unicodedata.decomposition(character).startswith(("<fraction>", "<super>")):
            raise JobError(f"{character} is ambiguous. Write it with /, ^ and parentheses.")
    return unicodedata.normalize("NFKC", text).translate(_PASTED)


@functools.lru_cache(maxsize=64)
def parse(text: str) -> Tree:
    if len(text) > limits.FORMULA_CHARACTERS:
        raise JobError(f"the formula is longer than the limit of {limits.FORMULA_CHARACTERS} characters.")
    return _Parser(normalise(text)).whole()


class _Parser:
    def __init__(self, text: str) -> None:
        self.tokens = [*_TOKEN.findall(text), ""]
        self.position = 0
        self.depth = 0

    @property
    def next(self) -> str:
        return self.tokens[self.position]

    def take(self) -> str:
        self.position += 1
        return self.tokens[self.position - 1]

    def whole(self) -> Tree:
        if not self.next:
            raise JobError("the formula is empty.")
        tree = self.sum()
        if self.next:
            self.refuse("an operator")
        return tree

    def refuse(self, expected: str) -> NoReturn:
        token, before = self.next, self.tokens[self.position - 1]
        place = "".join(self.tokens[max(0, self.position - 6) : self.position + 3])[:60]
        if not token:
            raise JobError(f"the formula ends after '{place}', where {expected} should follow.")
        advice = ""
        if token == ",":
            advice = f" {DECIMAL_COMMA}"
        elif token in "“”‘’„'\"":
            advice = " Quotation marks do not belong inside a formula."
        elif token == "√":
            advice = " Write sqrt(…)."
        elif token == "=":
            advice = " Write the right-hand side alone."
        elif token == "." and before in ("np", "numpy", "math"):
            advice = f" Leave out {before}."
        elif token in ("j", "i") and before[:1].isdigit():
            advice = " Formulas are real; a complex number is [re, im]."
        elif re.fullmatch(r"[dD]\d*", token) and before[:1].isdigit():
            advice = f" Write a power of ten as in 1e-3, or a product as {before[:20]}*{token[:20]}."
        elif token[0].isalnum() or token == "(":
            advice = f" To multiply, write {before[:20]}*{token[:20]}."
        raise JobError(f"expected {expected} but found {token[:20]!r} in {place!r}.{advice}")

    def chain(self, operators: tuple[str, str], operand: Callable[[], Tree]) -> Tree:
        first, rest = operand(), []
        while self.next in operators:
            rest.append((self.take(), operand()))
        return ("chain", first, rest) if rest else first

    def sum(self) -> Tree:
        return self.chain(("+", "-"), lambda: self.chain(("*", "/"), self.signed))

    def signed(self) -> Tree:
        self.depth += 1
        if self.depth > limits.FORMULA_NESTING:
            raise JobError(f"the formula is nested deeper than the limit of {limits.FORMULA_NESTING}.")
        tree: Tree
        if self.next in ("+", "-"):
            tree = ("negate", self.signed()) if self.take() == "-" else self.signed()
        else:
            tree = self.atom()
            if self.next in ("^", "**"):
                self.take()
                tree = ("power", tree, self.signed())
        self.depth -= 1
        return tree

    def atom(self) -> Tree:
        token = self.next
        if token == "(":
            self.take()
            tree = self.sum()
            self.close(")")
            return tree
        if token and token != "." and token[0] in _DIGITS + ".":
            return ("number", float(self.take()))
        if not (token[:1].isalpha() or token[:1] == "_"):
            self.refuse("a number, a name or '('")
        name = self.take()
        if self.next == "(":
            return ("call", name, self.listed(")"))
        indices = []
        while self.next == "[":
            indices += self.listed("]")
        return ("index", name, indices) if indices else ("name", name)

    def listed(self, closer: str) -> list[Tree]:
        self.take()
        items = [self.sum()]
        while self.next == ",":
            self.take()
            items.append(self.sum())
        self.close(closer)
        return items

    def close(self, closer: str) -> None:
        if self.next != closer:
            self.refuse(f"an operator or '{closer}'")
        self.take()
