"""Controls and absorbed effects: fitted once beside workers and firms, and then subtracted."""

from akmvar.models.network.controls.adjust import AdjustedPanel, read_adjusted
from akmvar.models.network.controls.fitted import Controls

__all__ = ["Controls", "AdjustedPanel", "read_adjusted"]
