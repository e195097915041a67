"""A polynomial model in scalar GAMS, as GAMS Convert writes it for QPLIB and MINLPLib."""

import math
from pathlib import Path

from examples.benchmarks.formats.gams_expressions import END, Parser
from examples.benchmarks.formats.text import Polynomial, add, row, terms

_KINDS = {
    "free": (-math.inf, math.inf),
    "positive": (0.0, math.inf),
    "nonnegative": (0.0, math.inf),
    "negative": (-math.inf, 0.0),
    "binary": (0.0, 1.0),
    "integer": (0.0, math.inf),
}
_VARIABLES = "variable", "variables"
_SENSES = {"minimizing": "min", "min": "min", "maximizing": "max", "max": "max"}
_HINTS = "m", "scale", "prior", "stage"  # attributes that do not change the model
Equation = tuple[Polynomial, str]  # the left side less the right, and the relation


class _Model:
    def __init__(self, path: Path) -> None:
        self._parser = Parser(path)
        self.bounds: list[list[float]] = []
        self.integer: set[int] = set()
        self.levels: dict[int, float] = {}
        self.equations: list[Equation] = []
        self._others: set[str] = set()  # the names of equations and of the model

    def read(self) -> tuple[str, int]:
        """Read up to the Solve statement, and return its sense and its variable."""
        parser = self._parser
        while parser.token != END:
            word = parser.take()
            if parser.token == "..":
                self._equation()
            elif parser.token == ".":
                self._attribute(word)
            elif word in _VARIABLES or parser.token in _VARIABLES:
                self._declare(word)
            elif word in ("equation", "equations"):
                self._others.update(self._names())
            elif word in ("model", "models"):
                self._others.add(parser.take())
                for token in "/", "all", "/", ";":
                    parser.expect(token)
            elif word in ("option", "options"):
                self._rest()
            elif word == "solve":
                return self._solve()
            elif word != ";":
                raise parser.error(f"a scalar model has no statement that begins with {word!r}.")
        raise parser.error("the file ends without a Solve statement.")

    def _rest(self) -> list[str]:
        tokens = []
        while self._parser.token != END and (token := self._parser.take()) != ";":
            tokens.append(token)
        return tokens

    def _names(self) -> list[str]:
        names = []
        while (token := self._parser.take()) != ";":
            if token.isidentifier():
                names.append(token)
            elif token[0] not in ",'\"":
                raise self._parser.error(f"expected a scalar's name, and found {token!r}.")
        return names

    def _declare(self, word: str) -> None:
        parser, kind = self._parser, "free" if word in _VARIABLES else word
        if kind not in _KINDS:
            raise parser.error(f"{kind} variables are not read.")
        if word not in _VARIABLES:
            parser.take()
        for name in self._names():
            index = parser.variables.setdefault(name, len(self.bounds))
            if index == len(self.bounds) or word not in _VARIABLES:
                self.bounds[index : index + 1] = [list(_KINDS[kind])]
            if kind in ("binary", "integer"):
                self.integer.add(index)

    def _equation(self) -> None:
        parser = self._parser
        parser.take()
        left, relation = parser.sum(), parser.expect("=e=", "=l=", "=g=", "=n=")
        add(left, parser.sum(), -1.0)
        parser.expect(";")
        if relation != "=n=":
            self.equations.append(({m: c for m, c in left.items() if c}, relation))

    def _attribute(self, name: str) -> None:
        parser = self._parser
        if name in self._others:
            self._rest()
            return
        if name not in parser.variables:
            raise parser.error(f"{name} is not declared.")
        parser.take()
        index, attribute = parser.variables[name], parser.expect("lo", "up", "fx", "l", *_HINTS)
        parser.expect("=")
        value = parser.constant(parser.sum(), "the value")
        parser.expect(";")
        if attribute in ("lo", "fx"):
            self.bounds[index][0] = value
        if attribute in ("up", "fx"):
            self.bounds[index][1] = value
        if attribute in ("l", "fx"):
            self.levels[index] = value

    def _solve(self) -> tuple[str, int]:
        tokens = self._rest()
        for sense, name in zip(tokens, tokens[1:]):
            if sense in _SENSES and name in self._parser.variables:
                return _SENSES[sense], self._parser.variables[name]
        raise self._parser.error("expected 'minimizing' or 'maximizing', and a declared variable.")


def _definition(model: _Model, variable: int) -> Equation | None:
    """The one equation that holds the objective's variable, if it can take its place."""
    holding = [each for each in model.equations if any(variable in m for m in each[0])]
    is_free = model.bounds[variable] == [-math.inf, math.inf] and variable not in model.integer
    if not (is_free and len(holding) == 1 and holding[0][1] == "=e=" and len(model.bounds) > 1):
        return None
    return holding[0] if [m for m in holding[0][0] if variable in m] == [(variable,)] else None


def read(path: Path) -> dict:
    model = _Model(path)
    sense, variable = model.read()
    kept, objective = list(range(len(model.bounds))), {(variable,): 1.0}
    definition = _definition(model, variable)
    if definition:
        slope = definition[0].pop((variable,))
        objective = add({}, definition[0], -1 / slope)
        kept.remove(variable)
    place = {old: new for new, old in enumerate(kept)}

    def renumbered(polynomial: Polynomial) -> Polynomial:
        return {tuple(place[i] for i in monomial): c for monomial, c in polynomial.items()}

    constraints = []
    for polynomial, relation in (each for each in model.equations if each is not definition):
        side = 0.0 - polynomial.pop((), 0.0)
        lower, upper = (None if relation == open_end else side for open_end in ("=l=", "=g="))
        constraints.append(row(renumbered(polynomial), lower, upper))
    ends = [[None if math.isinf(end) else end for end in model.bounds[i]] for i in kept]
    has_start = any(i in model.levels for i in kept)
    return {
        "n": len(kept),
        "sense": sense,
        "lower": [lower for lower, _ in ends],
        "upper": [upper for _, upper in ends],
        "integer": sorted(place[i] for i in model.integer),
        "start": [model.levels.get(i, 0.0) for i in kept] if has_start else None,
        "objective": terms(renumbered(objective)),
        "constraints": constraints,
    }
