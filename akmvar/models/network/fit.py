"""The least-squares fit that every estimate starts from."""

import numpy as np

from akmvar.models.network.equations import Effects, Network
from akmvar.runtime import meanwhile
from akmvar.sample.panel import Panel


class NetworkFit:
    """Outcomes are net of controls and of their mean. Firm effects have a mean of zero.

    The effects are solved for meanwhile. What is quick to derive from them is not kept.
    """

    def __init__(self, panel: Panel, network: Network) -> None:
        self.panel, self.network = panel, network
        self._effects = meanwhile(lambda: network.fit(panel.mean - panel.grand_mean))

    @property
    def effects(self) -> Effects:
        return self._effects()

    @property
    def moving(self) -> slice:
        """The movers' matches. The stayers' follow, one each."""
        return slice(0, int(self.panel.worker_offsets[self.panel.movers]))

    def means(self, matches: slice = slice(None)) -> np.ndarray:
        """(matches, outcomes)."""
        return self.panel.mean[matches] - self.panel.grand_mean

    def residuals(self) -> np.ndarray:
        """Of the movers' match means. A stayer's is zero."""
        fitted = self.network.matches.fitted(self.effects, self.panel.movers)
        return np.subtract(self.means(self.moving), fitted, out=fitted)

    @property
    def residual_sum(self) -> float:
        """The weighted sum of the rows' squared residuals, for the first outcome."""
        residuals = self.residuals()[:, 0]
        between = np.einsum("i,i,i", self.panel.weight[self.moving], residuals, residuals)
        return float(between + self.panel.within[:, 0, 0].sum())
