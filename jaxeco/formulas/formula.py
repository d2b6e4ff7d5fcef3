"""A formula's text as terms.

formulaic supplies the algebra of terms. It never evaluates anything: see `expression.py`.
"""

import re
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

from jaxeco.columns.memo import hashed_once
from jaxeco.columns.source import fold
from jaxeco.errors import DataError
from jaxeco.formulas.expression import Expression
from jaxeco.formulas.random import Written, split_random
from jaxeco.formulas.sums import addends
from jaxeco.importing import importing
from jaxeco.limits import check_limit

_QUOTED = re.compile(r"""`([^`]*)`|("[^"]*"|'[^']*')|\^""")
_R_CONVERSION = re.compile(r"(?<![\w.])as\.(factor|numeric)\(")


@dataclass(frozen=True)
class RandomTerm:
    """`kind` and `size` are as in `Written`. `group` names it in results: "region", "a:b" or "s(x)".

    `parts` are the factors of a grouping, or the arguments of a smooth or a field. Only a group term has a `left`.
    """

    kind: str
    text: str
    group: str
    parts: tuple[Expression, ...]
    left: "Formula | None"
    size: int | None

    @property
    def keys(self) -> list[str]:
        """The columns that say which level a case has, or where it is."""
        return list(dict.fromkeys(name for part in self.parts for name in part.variables))

    @property
    def variables(self) -> list[str]:
        return self.keys if self.left is None else [*self.keys, *self.left.variables]


@dataclass(frozen=True)
class Formula:
    """Fixed terms in R's order, each a product of expressions (the intercept of none), and `random` ones."""

    parameter: str
    text: str
    terms: tuple[tuple[Expression, ...], ...]
    offsets: tuple[Expression, ...]
    random: tuple[RandomTerm, ...] = ()

    @property
    def fixed_part(self) -> "Formula":
        """Under the same text. A smooth's straight line is not penalised, so it is a fixed term."""
        lines = [term.parts for term in self.random if term.kind == "s" and term.parts not in self.terms]
        return replace(self, terms=tuple(sorted([*self.terms, *lines], key=len)), random=()) if self.random else self

    @cached_property
    def key(self) -> Hashable:
        """Equal for formulas that make the same columns."""
        return hashed_once((self.text, self.terms, self.offsets))

    @cached_property
    def uses(self) -> list[tuple[str, str]]:
        """Each variable's folded name, with an `Expression.use` of it."""
        return [(fold(name), expression.use) for expression in self.all_expressions for name in expression.variables]

    @cached_property
    def expressions(self) -> list[Expression]:
        return list(dict.fromkeys([*(e for term in self.terms for e in term), *self.offsets]))

    @cached_property
    def all_expressions(self) -> list[Expression]:
        """With the slopes of its group terms, and the arguments of its smooths and fields."""
        own = [term.parts if term.left is None else term.left.expressions for term in self.random]
        return [*self.expressions, *(each for expressions in own for each in expressions)]

    @cached_property
    def variables(self) -> list[str]:
        fixed = [name for e in self.expressions for name in e.variables]
        return list(dict.fromkeys([*fixed, *(name for term in self.random for name in term.variables)]))

    @property
    def identifiers(self) -> set[str]:
        """The variables that are only used as C(x) or as groups, and so are labels even if they look like numbers."""
        uses = [(name, e.use == "label") for e in self.expressions for name in e.variables]
        for term in self.random:
            uses += [(name, term.left is not None) for name in term.keys]
            if term.left is not None:
                uses += [(name, name in term.left.identifiers) for name in term.left.variables]
        return {name for name, _ in uses} - {name for name, as_label in uses if not as_label}


def parse_formula(parameter: str, text: object) -> Formula:
    if isinstance(text, int) and text == 1:
        text = "1"
    if not isinstance(text, str):
        raise DataError(
            f'{parameter} takes a formula such as "1" or "elev + forest", not {text!r}. '
            f'To hold it at a value, use fixed={{"{parameter}": value}}.'
        )
    check_limit("formula_length", len(text), f"The formula of {parameter} has {len(text):,} characters")
    try:
        if text.strip() == "1":
            return Formula(parameter, "1", ((),), ())
        plain = text.strip().removeprefix("~").strip()
        fixed, written = split_random(plain)
        random = tuple(_random_term(parameter, each) for each in written)
        if len({(term.group, term.left) for term in random}) < len(random):
            raise DataError("it has the same random term twice. Keep one.")
        return replace(_fixed_formula(parameter, fixed), text=plain, random=random)
    except DataError as error:
        raise DataError(f"The formula of {parameter}, {text[:200]!r}: {error}") from None
    except (RecursionError, MemoryError):
        raise DataError(f"The formula of {parameter} is nested too deeply. Simplify it.") from None


def varying_by(formula: Formula, column: str) -> Formula:
    """With `(terms || column)` added for all its fixed terms, unless it has a term for that group already."""
    if any(fold(term.group) == fold(column) for term in formula.random):
        return formula
    terms = formula.fixed_part.terms
    left = " + ".join(["1" if () in terms else "0", *(":".join(map(_spelt, term)) for term in terms if term)])
    group = column if column.isidentifier() else f"`{column}`"
    return replace(formula, random=(*formula.random, _random_term(formula.parameter, Written("||", (group,), left))))


def _spelt(expression: Expression) -> str:
    """As a formula would have it."""
    is_odd_name = expression.use == "bare" and not expression.label.isidentifier()
    return f"`{expression.label}`" if is_odd_name else expression.label


def _fixed_formula(parameter: str, text: str) -> Formula:
    if (plain := addends(text)) is not None:
        return Formula(parameter, text, *_without_offsets([(), *((each,) for each in plain)]))
    tree, quoted = _syntax_tree(text)
    most = _most_terms(tree, quoted)
    check_limit("design_columns", most // 20, f"its operators expand to as many as {most:,} terms")
    return Formula(parameter, text, *_without_offsets(_products(tree, quoted)))


def _random_term(parameter: str, written: Written) -> RandomTerm:
    parts = []
    for part in written.parts:
        terms = _fixed_formula(parameter, f"0 + {part}").terms if part.strip("01 ") else ()
        if len(terms) != 1 or len(terms[0]) != 1:
            raise DataError(f"{part or 'an empty name'} is not one variable. Put any arithmetic inside I().")
        parts.append(terms[0][0])
    if not written.left:
        group = f"{written.kind}({', '.join(written.parts)})"
        text = group if written.size is None else f"{group[:-1]}, k={written.size})"
        return RandomTerm(written.kind, text, group, tuple(parts), None, written.size)
    for variable in parts:
        if variable.use == "inside":
            raise DataError(f"a group must be a column, and {variable.label} is not. Add it to the table as one.")
    left = _fixed_formula(parameter, written.left)
    if left.offsets:
        raise DataError("an offset cannot be random.")
    text = f"({written.left} {written.kind} {':'.join(written.parts)})"
    return RandomTerm(written.kind, text, ":".join(part.variables[0] for part in parts), tuple(parts), left, None)


@lru_cache(maxsize=256)
def _syntax_tree(text: str) -> tuple[Any, dict[str, str]]:
    """The tree, and the backticked names that were swapped for plain ones."""
    with importing():
        from formulaic.parser import DefaultFormulaParser

    quoted: dict[str, str] = {}

    def swap(match: re.Match[str]) -> str:
        if match[1] is None:
            return match[2] or "**"
        stand_in = f"_quoted_{match[1].encode(errors='replace').hex()}_"
        quoted[stand_in] = match[1]
        return stand_in

    plain = _QUOTED.sub(swap, text.strip().removeprefix("~")).strip()
    plain = _R_CONVERSION.sub(lambda match: "factor(" if match[1] == "factor" else "I(", plain)
    if not plain:
        raise DataError('it is empty. Use "1" for a constant.')
    if "~" in plain:
        raise DataError("give only the part after '~'. The model knows its response.")
    return _unless_malformed(DefaultFormulaParser().get_ast, plain), quoted


def _unless_malformed(step: Any, *arguments: Any) -> Any:
    try:
        return step(*arguments)
    except RecursionError:
        raise
    except Exception as error:  # formulaic lets several kinds through, from Python's own parser too
        reason = (str(error).splitlines() or ["invalid syntax"])[0].rstrip(".")
        if "`|`" in reason:
            raise DataError("a random term is added by itself, in brackets, as in elev + (1 | region).") from None
        raise DataError(f"it cannot be read ({reason}). Put names that have spaces in backticks.") from None


def _most_terms(node: Any, quoted: dict[str, str]) -> int:
    """A bound on the terms under a node, known before any is made. Refuses powers that would vanish."""
    if not hasattr(node, "operator"):
        return 1
    symbol, sides = node.operator.symbol, [_most_terms(side, quoted) for side in node.args]
    if symbol in ("+", "-"):
        return sum(sides)
    if symbol not in ("*", ":", "/", "in", "**"):
        raise DataError(f"{symbol!r} has no meaning here. Terms are joined by + - * : and /.")
    left, right = (str(side) for side in node.args)
    if sides[0] == 1 and (symbol == "**" or left == right):
        for stand_in, name in quoted.items():
            left = left.replace(stand_in, f"`{name}`")
        power = f"{left}**{right if symbol == '**' else 2}"
        raise DataError(f"{power} would be read as just {left}. Write I({power}) for the power.")
    if symbol == "**":
        return sides[0] ** min(int(right), 64) if right.isdecimal() else sides[0]
    return sides[0] * sides[1] + (0 if symbol == ":" else sum(sides))


def _products(tree: Any, quoted: dict[str, str]) -> Iterator[tuple[Expression, ...]]:
    for term in _unless_malformed(tree.to_terms):
        factors = [factor for factor in term.factors if factor.expr != "1"]
        if any(factor.eval_method.value == "literal" for factor in factors):
            raise DataError(f"{term} is not a term. Put arithmetic inside I(), as in I(2 * elev).")
        yield tuple(Expression.parse(f.expr, quoted, f.eval_method.value == "lookup") for f in factors)


def _without_offsets(products: Iterable[tuple[Expression, ...]]) -> tuple[tuple, tuple]:
    """The terms in R's order, and the offsets."""
    terms, offsets = [], []
    for parts in products:
        if not any(part.function == "offset" for part in parts):
            terms.append(parts)
        elif len(parts) == 1:
            offsets.append(parts[0])
        else:
            raise DataError("an offset cannot be part of an interaction.")
    if not terms and not offsets:
        raise DataError('it has no terms. Use "1" for a constant.')
    return tuple(sorted(terms, key=len)), tuple(offsets)
