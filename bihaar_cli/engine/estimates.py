"""Where denoised net counts go: to the next level, or at last to the user's arrays."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bihaar_cli.engine.observation import Observation, blanked
from bihaar_cli.engine.stores import Array, Box, Store, buffered
from bihaar_cli.settings import Settings


@dataclass(frozen=True)
class Estimate:
    """Denoised net counts, with the significance of what was kept above them if it is wanted."""

    values: Store
    significance: Store | None = None

    @contextmanager
    def opened(self, box: Box, observation: Observation) -> Iterator[Self]:
        """A stand-in to write all of `box` to. `observation` has that box at hand."""
        with ExitStack() as stack:
            values = stack.enter_context(buffered(self.values, box))
            significance = None
            if self.significance is not None:
                significance = stack.enter_context(buffered(self.significance, box))
            yield self._with(values, significance, observation)

    def write(self, box: Box, net: Array, significance: Array | None) -> float:
        """Store a box. Returns the expected counts that it adds to the result."""
        self.values[box] = net
        if self.significance is not None and significance is not None:
            self.significance[box] = significance
        return 0.0

    def _with(self, values: Store, significance: Store | None, observation: Observation) -> Self:
        return replace(self, values=values, significance=significance)


@dataclass(frozen=True, kw_only=True)
class Products(Estimate):
    """The user's arrays: the quantity asked for, with NaN where nothing was observed."""

    settings: Settings
    observation: Observation | None
    """None if every pixel was observed alike and there is no background."""
    least_exposure: float
    """Any exposure below this was taken as this."""

    def write(self, box: Box, net: Array, significance: Array | None) -> float:
        exposure = background = None
        if self.observation is not None:
            _, exposure, background = self.observation.read(box)
        if self.settings.positivity != "none" and net.min() < 0:
            # Under `conserve` this removes only rounding errors.
            net = np.maximum(net, 0 if background is None else -background)
        values = counts = net if background is None else net + background
        if self.settings.quantity != "counts":
            values = net
        if exposure is not None and not exposure.min() > 0:
            unobserved = exposure == 0
            values = blanked(values, unobserved, np.nan)
            if significance is not None:
                significance = blanked(significance, unobserved, 0)
        if exposure is not None and self.settings.quantity == "rate":
            values = values / np.maximum(exposure, self.least_exposure)
        super().write(box, values, significance)
        return float(counts.sum(axis=-1).sum(dtype=np.float64))

    def _with(self, values: Store, significance: Store | None, observation: Observation) -> Self:
        at_hand = None if self.observation is None else observation
        return replace(self, values=values, significance=significance, observation=at_hand)
