"""The tokens of a scalar GAMS file, and its expressions multiplied out to polynomials."""

import math
import re
from collections.abc import Iterator
from pathlib import Path

from examples.benchmarks.formats.text import (
    FormatError,
    Polynomial,
    add,
    multiply,
    numbered_lines,
)

MOST_TERMS = 10**7  # of one product, multiplied out: about a gigabyte
HIGHEST_POWER = 1000
_TOKEN = re.compile(
    r"""(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)? | [a-z_]\w*
    | =[a-z]= | \.\. | \*\* | '[^']*' | "[^"]*" | \S""",
    re.VERBOSE,
)
_CONSTANTS = {"inf": math.inf, "eps": 0.0, "pi": math.pi}
_OF_CONSTANTS = {"sqrt": math.sqrt, "exp": math.exp, "log": math.log, "abs": abs}
END = "the end of the file"


def _tokens(path: Path) -> Iterator[tuple[int, str]]:
    """GAMS knows no case. Comments and compiler directives begin in the first column."""
    line, in_comment = 1, False
    for line, text in numbered_lines(path):
        text = text.lower()
        if text.startswith(("$ontext", "$offtext")):
            in_comment = text.startswith("$ontext")
        elif not in_comment and text.startswith(("$include", "$batinclude")):
            raise FormatError(path, line, "a scalar model must be one file.")
        elif not (in_comment or text.startswith(("*", "$"))):
            yield from ((line, token) for token in _TOKEN.findall(text))
    if in_comment:
        raise FormatError(path, line, "$onText was not closed with $offText.")
    while True:
        yield line, END


class Parser:
    """Recursive descent. `token` is the next one, and `line` is that of the last one taken."""

    def __init__(self, path: Path) -> None:
        self._path, self._tokens = path, _tokens(path)
        self.variables: dict[str, int] = {}
        self._next_line, self.token = next(self._tokens)
        self.line = self._next_line

    def error(self, reason: str) -> FormatError:
        return FormatError(self._path, self.line, reason)

    def take(self) -> str:
        token, self.line = self.token, self._next_line
        if token == END:
            raise self.error("the file ends within a statement.")
        self._next_line, self.token = next(self._tokens)
        return token

    def expect(self, *choices: str) -> str:
        token = self.take()
        if token not in choices:
            raise self.error(f"expected {' or '.join(map(repr, choices))}, and found {token!r}.")
        return token

    def sum(self) -> Polynomial:
        total = self._product()
        while self.token in ("+", "-"):
            sign = 1.0 if self.take() == "+" else -1.0
            add(total, self._product(), sign)
        return total

    def constant(self, polynomial: Polynomial, role: str) -> float:
        if any(monomial and c for monomial, c in polynomial.items()):
            raise self.error(f"{role} holds a variable, and only polynomials are read.")
        return polynomial.get((), 0.0)

    def _product(self) -> Polynomial:
        product = self._signed()
        while self.token in ("*", "/"):
            if self.take() == "*":
                product = self._times(product, self._signed())
                continue
            divisor = self.constant(self._signed(), "a divisor")
            if not divisor:
                raise self.error("a divisor is zero.")
            product = {monomial: c / divisor for monomial, c in product.items()}
        return product

    def _signed(self) -> Polynomial:
        if self.token in ("+", "-"):
            sign = 1.0 if self.take() == "+" else -1.0
            return add({}, self._signed(), sign)
        base = self._primary()
        while self.token == "**":  # in GAMS it binds from the left
            self.take()
            base = self._power(base, self._primary())
        return base

    def _primary(self) -> Polynomial:
        token = self.take()
        if token in self.variables:
            return {(self.variables[token],): 1.0}
        if token in _CONSTANTS:
            return {(): _CONSTANTS[token]}
        if token.lstrip(".")[:1].isdecimal():
            return {(): float(token)}
        if token == "(":
            inside = self.sum()
            self.expect(")")
            return inside
        if token.isidentifier() and self.token == "(":
            return self._call(token)
        raise self.error(f"expected a number or a declared variable, and found {token!r}.")

    def _call(self, name: str) -> Polynomial:
        if name not in ("sqr", "power", "rpower", "vcpower", *_OF_CONSTANTS):
            raise self.error(f"{name} is no polynomial, and only polynomials are read.")
        self.expect("(")
        argument = self.sum()
        if name in _OF_CONSTANTS:
            value = self.constant(argument, f"the argument of {name}")
            result = {(): self._evaluated(_OF_CONSTANTS[name], value)}
        elif name == "sqr":
            result = self._times(argument, argument)
        else:
            self.expect(",")
            result = self._power(argument, self.sum())
        self.expect(")")
        return result

    def _power(self, base: Polynomial, exponent: Polynomial) -> Polynomial:
        power = self.constant(exponent, "an exponent")
        if power % 1 or not 0 <= power <= HIGHEST_POWER:
            value = self.constant(base, f"the base of the power {power:g}")
            return {(): self._evaluated(math.pow, value, power)}
        result: Polynomial = {(): 1.0}
        for _ in range(int(power)):
            result = self._times(result, base)
        return result

    def _evaluated(self, function, *arguments: float) -> float:
        try:
            return function(*arguments)
        except (ValueError, OverflowError):
            raise self.error(f"{function.__name__} has no value at {arguments[0]:g}.") from None

    def _times(self, a: Polynomial, b: Polynomial) -> Polynomial:
        if len(a) * len(b) > MOST_TERMS:
            raise self.error(f"a product has more than {MOST_TERMS:,} terms when multiplied out.")
        return multiply(a, b)
