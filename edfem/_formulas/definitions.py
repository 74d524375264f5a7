"""Named sub-expressions, which are written out wherever a formula uses them."""

import ast
from collections.abc import Iterable, Mapping
from graphlib import CycleError, TopologicalSorter
from typing import Any

from edfem._formulas.formula import dotted
from edfem._support import limits

type Trees = Mapping[str, ast.expr]


def in_order(uses: Mapping[str, Iterable[str]]) -> list[str]:
    """Sort the names so that each comes after the names that it uses."""
    graph = {name: [other for other in used if other in uses] for name, used in uses.items()}
    try:
        return list(TopologicalSorter(graph).static_order())
    except CycleError as error:
        cycle = " -> ".join(reversed(error.args[1]))
        raise ValueError(f"these names depend on each other: {cycle}; break the cycle") from None


def resolved(trees: Trees) -> Trees:
    """The definitions, each with the other definitions that it uses written out."""
    done: dict[str, ast.expr] = {}
    for name in in_order({name: _names(tree) for name, tree in trees.items()}):
        done[name] = written_out(trees[name], done)
    return done


def written_out(tree: ast.expr, definitions: Trees) -> ast.expr:
    if not definitions:
        return tree

    class Writer(ast.NodeTransformer):
        def visit_Name(self, node: ast.Name) -> ast.expr:
            return _copied(definitions.get(node.id, node))

        def visit_Attribute(self, node: ast.Attribute) -> ast.expr:
            return node

        def visit_Call(self, node: ast.Call) -> ast.expr:
            node.args = [self.visit(argument) for argument in node.args]
            return node

    sizes = {name: sum(1 for _ in ast.walk(definition)) for name, definition in definitions.items()}
    if sum(sizes.get(name, 0) for name in _names(tree)) > limits.FORMULA_TERMS:
        raise ValueError(f"written out, it has over {limits.FORMULA_TERMS:,} terms; simplify it")
    tree = Writer().visit(tree)
    level: list[ast.AST] = [tree]
    for _ in range(limits.FORMULA_DEPTH + 1):
        level = [child for node in level for child in ast.iter_child_nodes(node)]
    if level:
        raise ValueError(f"written out, it is nested over {limits.FORMULA_DEPTH} deep; simplify it")
    return tree


def _copied(node: Any) -> Any:
    """A deep copy would also follow the links that IPython leaves in syntax trees."""
    if isinstance(node, ast.AST):
        return type(node)(**{name: _copied(part) for name, part in ast.iter_fields(node)})
    return list(map(_copied, node)) if isinstance(node, list) else node


def _names(node: ast.AST) -> list[str]:
    if name := dotted(node):
        return [name]
    children = node.args if isinstance(node, ast.Call) else ast.iter_child_nodes(node)
    return [name for child in children for name in _names(child)]
