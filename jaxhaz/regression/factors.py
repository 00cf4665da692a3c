"""One factor of a formula, such as `log(dose)`, as a tree of our own.

Python's parser reads the text once. Only the steps listed here can be built from what it finds, and only they are run.
"""

from __future__ import annotations

import ast
import keyword
import re
from dataclasses import dataclass, field
from typing import Any, NoReturn

from jaxhaz.errors import ModelError
from jaxhaz.regression.formula_functions import ARITHMETIC, BASES, CONTRASTS, OPERATORS

# A name in backticks, or a string.
QUOTED = r"`[^`]*`" r"|'(?:[^'\\\n]|\\.)*'" r'|"(?:[^"\\\n]|\\.)*"'
_WORD = re.compile(QUOTED + r"|(?<![\w.])[^\W\d]\w*|[#\\`]")
_STAND_IN = "_column_"
_LONGEST, _DEEPEST = 5000, 60


@dataclass(frozen=True, eq=False)
class Step:
    """`kind` is "column", "constant", "arithmetic", "basis", "contrast" or "categories"."""

    kind: str
    name: Any  # The column, the constant or the function.
    args: tuple[Step, ...] = ()
    options: tuple[tuple[str, Step], ...] = ()

    def walk(self) -> list[Step]:
        return [self, *(step for child in (*self.args, *dict(self.options).values()) for step in child.walk())]


@dataclass(frozen=True)
class Factor:
    """Two factors are the same if they are written the same."""

    label: str
    is_column: bool
    step: Step = field(compare=False)

    @property
    def variables(self) -> list[str]:
        return [step.name for step in self.step.walk() if step.kind == "column"]

    def calls(self, name: str) -> bool:
        """Whether it is a call of that function."""
        return self.step.kind != "column" and self.step.kind != "constant" and self.step.name == name

    @property
    def number(self) -> float | None:
        is_number = self.step.kind == "constant" and isinstance(self.step.name, int | float)
        return self.step.name if is_number else None


def column_factor(name: str) -> Factor:
    return Factor(name, True, Step("column", name))


class _Builder:
    def __init__(self, formula: str) -> None:
        self.formula = formula
        self.names: dict[str, str] = {}
        self.spellings: dict[str, str] = {}

    def hidden(self, found: re.Match[str]) -> str:
        """A plain name for each that Python would refuse, or would quietly respell."""
        word = found[0]
        if word in "#\\`":
            raise SyntaxError(f"`{word}` has no meaning there")
        plain = word.isascii() and not word.startswith(_STAND_IN) and not keyword.iskeyword(word)
        if word[0] in "'\"" or word in ("True", "False", "None") or (word[0] != "`" and plain):
            return word
        stand_in = f"{_STAND_IN}{len(self.names)}"
        self.names[stand_in], self.spellings[stand_in] = word.strip("`"), word
        return f" {stand_in} "

    def text(self, node: ast.AST) -> str:
        pattern = re.compile(f"{QUOTED}|{_STAND_IN}[0-9]+")
        return pattern.sub(lambda found: self.spellings.get(found[0], found[0]), ast.unparse(node))

    def refuse(self, node: ast.AST, why: str = "") -> NoReturn:
        known = ", ".join(name for name in sorted(["C", "I", "Q", "strata", *ARITHMETIC, *BASES]) if "." not in name)
        why = why or f"Terms may use arithmetic and {known}; compute anything else as a column first."
        raise ModelError(f"`{self.text(node)}` is not allowed in the formula {self.formula!r:.200}. {why}")

    def dotted(self, node: ast.AST) -> str:
        if isinstance(node, ast.Attribute):
            return f"{self.dotted(node.value)}.{node.attr}"
        return self.names.get(node.id, node.id) if isinstance(node, ast.Name) else self.refuse(node)

    def constant(self, node: ast.AST) -> Any:
        """The value of a literal number, text or list. Anything else is refused."""
        match node:
            case ast.Constant(value=str() | bool() | None as value):
                return value
            case ast.Constant(value=int() | float() as number) if abs(number) < 1e308:
                return number if abs(number) < 2**53 else float(number)
            case ast.List(items) | ast.Tuple(items):
                return [self.constant(item) for item in items]
            case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand) if isinstance(
                number := self.constant(operand), int | float
            ):
                return -number if isinstance(sign, ast.USub) else number
        return self.refuse(node, "A number, a text or a list of them is needed there.")

    def setting(self, node: ast.AST, depth: int) -> Step:
        """An argument that is the same for all rows."""
        if isinstance(node, ast.BinOp | ast.Call) and not any(
            s.kind == "column" for s in self.step(node, depth).walk()
        ):
            return self.step(node, depth)
        return Step("constant", self.constant(node))

    def contrast(self, node: ast.AST, depth: int) -> Step:
        call = node if isinstance(node, ast.Call) else ast.Call(node, [], [])  # type: ignore[arg-type]
        if not isinstance(call.func, ast.Name | ast.Attribute):
            return self.setting(node, depth)
        if (name := self.dotted(call.func)) not in CONTRASTS:
            self.refuse(node, f"The contrasts are {', '.join(CONTRASTS)}.")
        return Step("contrast", name, tuple(self.setting(arg, depth) for arg in call.args), self.options(call, depth))

    def options(self, call: ast.Call, depth: int) -> tuple[tuple[str, Step], ...]:
        if any(option.arg is None or option.arg.startswith("_") for option in call.keywords):
            self.refuse(call)
        return tuple(
            (str(option.arg), (self.contrast if option.arg == "contrasts" else self.setting)(option.value, depth))
            for option in call.keywords
        )

    def call(self, node: ast.Call, depth: int) -> Step:
        """The step for a call of a known function: arithmetic, a basis, `C`, `strata`, `I` or `Q`."""
        name, args = self.dotted(node.func), node.args
        count = 1 if name in ("I", "Q") else ARITHMETIC[name][1] if name in ARITHMETIC else None
        if count is not None and (node.keywords or len(args) != count):
            self.refuse(node, f"`{name}` takes {count} argument{'s' * (count > 1)}.")
        if name == "Q" and isinstance(column := self.constant(args[0]), str):
            return Step("column", column)
        if name == "I":
            return self.step(args[0], depth)
        if name in ARITHMETIC:
            return Step("arithmetic", name, tuple(self.step(arg, depth) for arg in args))
        if name == "strata" and args and not node.keywords:
            return Step("categories", name, tuple(self.step(arg, depth) for arg in args))
        if (name not in BASES and name != "C") or not args or (name == "C" and len(args) > 2):
            self.refuse(node)
        rest = ((self.contrast if name == "C" else self.setting)(arg, depth) for arg in args[1:])
        return Step(
            "categories" if name == "C" else "basis",
            name,
            (self.step(args[0], depth), *rest),
            self.options(node, depth),
        )

    def step(self, node: ast.AST, depth: int) -> Step:
        """The step for any node of Python's syntax tree. Syntax that a formula does not allow is refused."""
        if (depth := depth + 1) > _DEEPEST:
            raise SyntaxError(f"it nests more than {_DEEPEST} deep")
        match node:
            case ast.Name() | ast.Attribute():
                return Step("column", self.dotted(node))
            case ast.Constant(value=int() | float() | str()):
                return Step("constant", self.constant(node))
            case ast.Call():
                return self.call(node, depth)
            case ast.UnaryOp(sign, operand) if type(sign).__name__ in OPERATORS:
                return Step("arithmetic", type(sign).__name__, (self.step(operand, depth),))
            case ast.BinOp(left, sign, right) | ast.Compare(left, [sign], [right]) if type(sign).__name__ in OPERATORS:
                return Step("arithmetic", type(sign).__name__, (self.step(left, depth), self.step(right, depth)))
        return self.refuse(node)


def computed_factor(text: str, formula: str) -> Factor:
    """The factor that some text of the formula describes. Raises SyntaxError if it is no expression at all."""
    if len(text) > _LONGEST:
        raise SyntaxError(f"one term is over {_LONGEST} characters long")
    builder = _Builder(formula)
    source = _WORD.sub(builder.hidden, text.replace("\n", " ")).strip()
    try:
        tree = ast.parse(source, mode="eval").body
        return Factor(builder.text(tree), False, builder.step(tree, 0))
    except (RecursionError, MemoryError):
        raise SyntaxError("it nests too deep") from None
    except SyntaxError as error:
        raise SyntaxError(f"{error.msg} in `{text:.80}`") from None
    except ValueError as error:
        raise error if isinstance(error, ModelError) else SyntaxError(str(error)) from None
