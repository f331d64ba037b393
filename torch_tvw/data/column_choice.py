"""Which columns become features, and of what kind: the user's word first, and then a guess."""

from dataclasses import asdict, replace

from ..errors import InputError
from .column_kinds import Evidence, Kind, Verdict, guess, obey
from .column_statistics import MOST_VALUES, ColumnStatistics, TextCounts, count_cells, count_text
from .encoding import TableSchema
from .options import Recipe, Sharing
from .table import Table

_KINDS = {"--categorical": Kind.CATEGORY, "--numeric": Kind.NUMBER, "--text": Kind.TEXT}
_USED = (Kind.NUMBER, Kind.VECTOR, Kind.CATEGORY, Kind.COMMON_CATEGORY, Kind.TEXT)


def judge_columns(
    tables: list[Table], schema: TableSchema, recipe: Recipe, sharing: Sharing
) -> tuple[dict[int, Verdict], dict[int, Evidence]]:
    """Return the verdict and its evidence by position, for all but the label and the ignored."""
    options = _find_named(schema, recipe, tables[0].source)
    positions = [
        position
        for position in range(len(schema.header.names))
        if position != schema.target and options.get(position) != "--ignore"
    ]
    rules, missing, share = recipe.column_rules, schema.missing, sharing.share
    counted = [p for p in positions if options.get(p) not in ("--categorical", "--text")]
    local = [{p: count_cells(table, p, missing, rules) for p in counted} for table in tables]
    evidence = dict.fromkeys(positions, Evidence([])) | _pool(local, recipe, sharing)
    if sharing.one_table:  # Its columns must not depend on how it is cut.
        worded = [p for p in counted if evidence[p].spelled or evidence[p].total("words")]
        most = MOST_VALUES // sharing.shards
        parts = share([[vars(count_text(t, p, missing, most)) for p in worded] for t in tables])
        for p, *counts in zip(worded, *parts, strict=True):
            evidence[p] = Evidence([TextCounts.merged(counts).statistics()])
    # What one shard shows to be codes, another may have read as numbers.
    spelled = [p for p in positions if evidence[p].spelled and len(evidence[p].shards) > 1]
    if spelled and rules > 1:
        local = [{p: count_text(t, p, missing).statistics() for p in spelled} for t in tables]
        evidence |= _pool(local, recipe, sharing)
    if len(positions) == 1:
        # A lone column of 1, 2, 3, ... is all there is to learn from.
        shards = evidence[positions[0]].shards
        evidence[positions[0]] = Evidence([replace(counts, row_numbers=0) for counts in shards])

    verdicts = {
        p: obey(_KINDS[options[p]], evidence[p]) if p in options else guess(evidence[p], rules)
        for p in positions
    }
    prose = [p for p in positions if verdicts[p].kind is Kind.IDENTIFIER and evidence[p].is_prose]
    if any(verdict.kind in _USED for verdict in verdicts.values()):
        verdicts |= {p: replace(verdicts[p], may_be_text=True) for p in prose}
    else:
        verdicts |= {p: Verdict(Kind.TEXT) for p in prose}
    return verdicts, evidence


def _pool(
    local: list[dict[int, ColumnStatistics]], recipe: Recipe, sharing: Sharing
) -> dict[int, Evidence]:
    if sharing.hides_lone_values(recipe):
        local = [{p: counts.without_lone_values() for p, counts in own.items()} for own in local]
    shards = sharing.share([list(map(asdict, shard.values())) for shard in local])
    return {
        position: Evidence([ColumnStatistics(**shard[index]) for shard in shards])
        for index, position in enumerate(local[0])
    }


def _find_named(schema: TableSchema, recipe: Recipe, source: str) -> dict[int, str]:
    """Return the option that names each column, for those that one does."""
    options: dict[int, str] = {}
    for option, names in recipe.named_columns.items():
        for position in (schema.header.find(str(name), option, source) for name in names):
            title = schema.header.title(position)
            if position == schema.target:
                raise InputError(
                    f"{option} names the label column, {title}. "
                    "Name another column as the label with --target."
                )
            if options.setdefault(position, option) != option:
                raise InputError(
                    f"{options[position]} and {option} both name column {title}. Give it to one."
                )
    return options
