"""The rules of style that ruff lacks. It prints each breach, and fails if there is one."""

import ast
import sys
from pathlib import Path

PACKAGES = "sublinear", "kernels"
FOLDERS = *PACKAGES, "tests", "benchmarks", "examples"


def is_packed(statement):
    """Whether this assigns several values at once, other than to unpack a result or to swap."""
    if not isinstance(statement, ast.Assign):
        return False
    target = statement.targets[0]
    if isinstance(target, ast.Tuple) and isinstance(statement.value, ast.Tuple):
        return set(map(ast.unparse, target.elts)) != set(map(ast.unparse, statement.value.elts))
    return len(statement.targets) > 1


def breaches(path):
    tree = ast.parse(path.read_text(encoding="utf-8"))
    if path.parts[0] in PACKAGES and not ast.get_docstring(tree):
        yield f"{path}: say in a docstring what it offers"
    for node in filter(is_packed, ast.walk(tree)):
        yield f"{path}:{node.lineno}: make one assignment a line"


if __name__ == "__main__":
    paths = (path for folder in FOLDERS for path in Path(folder).rglob("*.py"))
    sys.exit("\n".join(breach for path in paths for breach in breaches(path)) or None)
