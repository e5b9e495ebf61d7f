"""JMESPath expressions, evaluated over a whole list of documents.

The library interprets its syntax tree anew for each document. Paths, literals, `||` and comparisons with text are
nearly all that mappings use, so those are evaluated here, a column at a time. The rest goes to the library.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import repeat
from typing import Any

import jmespath
from jmespath.exceptions import JMESPathError
from jmespath.functions import Functions
from jmespath.visitor import TreeInterpreter

Column = Callable[[Sequence[Any]], list[Any]]
_Node = dict[str, Any]
_INTERPRETER = TreeInterpreter()


def compile_expression(text: str) -> Column:
    """A function that the document does not suit, such as `length` of null, gives null, as a missing path does."""
    try:
        tree = jmespath.compile(text).parsed
    except JMESPathError as error:
        raise ValueError(f"is not a JMESPath expression: {str(error).splitlines()[0].rstrip(':')}") from None
    _check_functions(tree)
    return _compile(tree)


def is_true(value: object) -> bool:
    """In JMESPath, 0 is true."""
    return bool(value) or (value == 0 and value is not False)


def _check_functions(node: _Node) -> None:
    if node["type"] == "function_expression":
        known = Functions.FUNCTION_TABLE.get(node["value"])
        if known is None:
            raise ValueError(f"calls {node['value']}(), which JMESPath does not have")
        given, wanted = len(node["children"]), known["signature"]
        if given < len(wanted) or (given > len(wanted) and not wanted[-1].get("variadic")):
            raise ValueError(f"calls {node['value']}() with the wrong number of arguments")
    for child in node["children"]:
        if isinstance(child, dict):
            _check_functions(child)


def _compile(node: _Node) -> Column:
    value = node.get("value")
    match node["type"], node["children"]:
        case "field", _:
            return partial(_field, value)
        case "literal", _:
            return lambda documents: [value] * len(documents)
        case "subexpression", children:
            return _chain([_compile(child) for child in children])
        case "or_expression", [left, right]:
            first, second = _compile(left), _compile(right)
            return lambda documents: [
                one if is_true(one) else other for one, other in zip(first(documents), second(documents), strict=True)
            ]
        case "comparator", [left, {"type": "literal", "value": str(text)}] if value in ("eq", "ne"):
            operand, wanted = _compile(left), value == "eq"
            return lambda documents: [(each == text) is wanted for each in operand(documents)]
    return lambda documents: [_interpret(node, each) for each in documents]


def _field(name: Any, documents: Sequence[Any]) -> list[Any]:
    try:
        return list(map(dict.get, documents, repeat(name)))
    except TypeError:
        return [each.get(name) if type(each) is dict else None for each in documents]


def _chain(steps: list[Column]) -> Column:
    def follow(documents: Sequence[Any]) -> list[Any]:
        found = steps[0](documents)
        for step in steps[1:]:
            found = step(found)
        return found

    return follow


def _interpret(node: _Node, document: object) -> Any:
    try:
        return _INTERPRETER.visit(node, document)
    except (JMESPathError, TypeError, ValueError, OverflowError, RecursionError):
        return None
