"""The consts of a module from a release that computed them in doubles. Its certificate holds those rounded numbers."""

import ast
import json
from contextlib import suppress
from typing import Any

import numpy as np

from dae2sco.backends.comparison import ModuleText
from dae2sco.language.arithmetic import table
from dae2sco.language.model import Model

_ROUNDING = 1e-12  # the largest relative difference that is put down to rounding


def rounded_consts(module: ModuleText, model: Model) -> dict[str, Any]:
    """The numbers in the module's code, by name, for each const that they match closely but not exactly."""
    found = {}
    for node in (node for function in module.binding("define") for node in ast.walk(function)):
        match node:
            case ast.Call(ast.Attribute(ast.Name("model"), "const"), [ast.Constant(str(name)), _, value, *_]):
                with suppress(LookupError, TypeError, ValueError):  # the code was edited
                    item, numbers = model.declarations[name], _numbers(value, module)
                    stored = np.broadcast_to(np.array(numbers, dtype=float), len(item.domain))
                    is_close = item.values is not None and np.allclose(stored, item.values, _ROUNDING, 0)
                    if is_close and table(stored).expr != item.definition:
                        found[name] = numbers
    return found


def _numbers(value: ast.expr, module: ModuleText) -> Any:
    if isinstance(value, ast.Subscript):
        return json.loads(module.literals["DATA"])[ast.literal_eval(value.slice)]
    return ast.literal_eval(value)
