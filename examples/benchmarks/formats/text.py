"""What the readers share: numbered lines, and errors that name them."""

import codecs
import gzip
import math
import re
import zlib
from pathlib import Path

Monomial = tuple[int, ...]  # sorted indices of variables, repeated for a power
Polynomial = dict[Monomial, float]


class FormatError(ValueError):
    def __init__(self, path: Path, line: int, reason: str) -> None:
        super().__init__(f"{path}, line {line}: {reason}")


def is_gzipped(path: Path) -> bool:
    return path.suffix.lower() == ".gz"


def read_text(path: Path) -> str:
    """The text of a file, which may be gzipped."""
    raw = path.read_bytes()
    try:
        raw = gzip.decompress(raw) if is_gzipped(path) else raw
    except (OSError, EOFError, zlib.error) as error:
        raise FormatError(path, 1, f"the file is not a whole gzip archive ({error}).") from None
    is_wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return raw.decode("utf-16" if is_wide else "utf-8-sig", errors="replace")


def numbered_lines(path: Path) -> list[tuple[int, str]]:
    """Unlike `splitlines`, this lets no form feed or the like end a comment."""
    return list(enumerate(re.split(r"\r\n?|\n", read_text(path).rstrip("\r\n")), 1))


def number(word: str, path: Path, line: int) -> float:
    try:
        value = float(word)
    except ValueError:
        value = math.nan
    if math.isnan(value):
        raise FormatError(path, line, f"expected a number, and found {word!r}.")
    return value


def terms(polynomial: Polynomial) -> list:
    return [[c, list(monomial)] for monomial, c in polynomial.items() if c]


def row(polynomial: Polynomial, lower: float | None, upper: float | None) -> dict:
    return {"terms": terms(polynomial), "lower": lower, "upper": upper}


def add(total: Polynomial, more: Polynomial, factor: float = 1.0) -> Polynomial:
    """Add a multiple of `more` to `total`, in place."""
    for monomial, c in more.items():
        total[monomial] = total.get(monomial, 0.0) + factor * c
    return total


def multiply(a: Polynomial, b: Polynomial) -> Polynomial:
    product: Polynomial = {}
    for first, c in a.items():
        add(product, {tuple(sorted(first + second)): d for second, d in b.items()}, c)
    return product
