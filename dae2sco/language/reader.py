"""The ways to a `Model`: from files, from text, and from an earlier model's sources."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from dae2sco.errors import InputError, Location
from dae2sco.language import limits, scope, statements
from dae2sco.language.data import Data
from dae2sco.language.declarations import Declarations, named_statements
from dae2sco.language.disturbances import disturbances
from dae2sco.language.lowering import Lowering
from dae2sco.language.model import Model, Sources
from dae2sco.language.syntax import Node, parse_text
from dae2sco.language.text import plain_lines, read_text
from dae2sco.language.timed import with_timed_limits


def load(path: str | Path, data: Sequence[str | Path] = (), overrides: Mapping[str, Any] | None = None) -> Model:
    """The model in a file. Later values win: its own, those of its `data` statements, `data`, then `overrides`."""
    tree = parse_text(read_text(path, limits.MODEL_BYTES), str(path))
    given = Data(named_statements(tree.children))
    for statement in _of_kind(tree, "data"):
        try:
            given.add_file(Path(path).parent / statement[0].text.replace("\\", "/"))
        except InputError as error:
            if error.location is None or error.location.line:
                raise
            raise statement[0].error(f"{error.location}: {error.cause}", error.hint) from None
    for file in [data] if isinstance(data, str | Path) else data:
        given.add_file(Path(file))
    for target, value in (overrides or {}).items():
        given.add_override(target, value)
    return _model(tree, given)


def parse(text: str, filename: str = "model.dae", data: Mapping[str, Any] | None = None) -> Model:
    """The model in `text`, with JSON-like `data`. No file is read: `data` statements are passed over."""
    tree = parse_text(plain_lines(text), filename)
    given = Data(named_statements(tree.children))
    given.add_mapping(data or {}, "data")
    return _model(tree, given)


def reload(sources: Sources) -> Model:
    """The model that `sources` came from."""
    return parse(sources.text, sources.filename, sources.data)


def _of_kind(tree: Node, kind: str) -> list[Node]:
    return [statement for statement in tree.children if statement.kind == kind]


def _require_variables(known: scope.Scope, tree: Node) -> None:
    """Refuses a model whose variables are all over empty sets, as happens when a data table has no rows."""
    variables = [item for item in known.declarations.values() if item.kind in ("decision", "state", "algebraic")]
    if variables and not any(len(item.domain) for item in variables):
        name = named_statements(tree.children)[variables[0].name][1]
        hint = "give its set some members; a data table may have a header and no rows"
        raise name.error(f"'{name.text}' has no elements, which leaves the model with no variables", hint)


def _model(tree: Node, data: Data) -> Model:
    path = Path(tree.source.path)
    if not tree.children:
        raise InputError("the model is empty", Location(tree.source.path), "declare its variables and equations")
    title = statements.at_most_one(_of_kind(tree, "model"), "a 'model' line")
    lowering = Lowering(scope.Scope())
    declarations = Declarations(lowering, data)
    declarations.read()
    _require_variables(lowering.scope, tree)
    equations = statements.equations(lowering, _of_kind(tree, "equation"))
    settings, region, lyapunov = statements.certificate(lowering, _of_kind(tree, "certificate"))
    model = Model(
        name=title[0].text if title else path.stem,
        sources=Sources(path.name, tree.source.text, declarations.merged),
        sets={name: relation.domain for name, relation in lowering.scope.sets.items()},
        declarations=lowering.scope.declarations,
        equations=equations,
        objective=statements.objective(lowering, _of_kind(tree, "objective")),
        constraints=statements.constraints(lowering, _of_kind(tree, "constraint"), scope.CONSTRAINT),
        always=statements.constraints(lowering, _of_kind(tree, "always"), scope.ALWAYS),
        disturbances=disturbances(lowering, _of_kind(tree, "disturbance")),
        settings=settings,
        region=region,
        lyapunov=lyapunov,
        time_unit=statements.time_unit(_of_kind(tree, "time")),
        caveats=tuple(statement[0].text for statement in _of_kind(tree, "caveat")),
        final=statements.constraints(lowering, _of_kind(tree, "finally"), scope.FINALLY),
        relative=statements.relative_states(lowering, _of_kind(tree, "relative")),
    )
    return with_timed_limits(model)
