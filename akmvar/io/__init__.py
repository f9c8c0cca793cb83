"""Files and data frames to typed columns, and tables back to files."""

from akmvar.io.opening import open_source, read
from akmvar.io.source import Batch, Selection, Source
from akmvar.io.writers import check_table_path, write_table
from akmvar.runtime.files import atomic_path, check_writable

__all__ = [
    "Batch",
    "Selection",
    "Source",
    "atomic_path",
    "check_table_path",
    "check_writable",
    "open_source",
    "read",
    "write_table",
]
