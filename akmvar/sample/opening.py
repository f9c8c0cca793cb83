"""The rows that a command is to see."""

from collections.abc import Mapping
from typing import Any

from akmvar.io import Source, check_table_path, open_source
from akmvar.runtime.files import PathLike


def open_rows(
    data: Any,
    where: str | None,
    table: PathLike | None = None,
    call: Mapping[str, Any] | None = None,
) -> Source:
    """The rows of `data` that meet the condition. A `table` that cannot be written is refused.

    With all the arguments of the `call`, a lazy frame is spared the columns that none names.
    """
    source = open_source(data, None if call is None else call.values())
    if table is not None:
        check_table_path(table, source.paths)
    if where is None:
        return source.only(where=None)
    from akmvar.formula.conditions import Condition

    return source.only(Condition(str(where), source).selection, where=str(where))
