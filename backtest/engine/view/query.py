"""One call to a strategy: the states that it is shown, and the fallbacks met on the way."""

from dataclasses import dataclass, field

from backtest.arrays import AnyArray, Bools, Lookup, read_only
from backtest.engine.view.mandate import Mandate, ModelView
from backtest.engine.view.snapshot import Snapshot


@dataclass(frozen=True, eq=False)
class Query:
    snapshot: Snapshot
    mandate: Mandate
    states: Lookup  # those of the snapshot that the strategy is asked about
    kept: ModelView | None = None  # from fits that the paths carry with them
    fallbacks: list[Bools] = field(default_factory=list)  # each (tranches or 1, states asked)

    def show(self, values: AnyArray) -> AnyArray:
        """Return `values`, given by the snapshot's states, for the states asked about."""
        return read_only(self.states.take(values))

    def note_fallback(self, where: Bools) -> None:
        """Count a fallback for whatever answer follows. `where` has the snapshot's states."""
        if where.any():
            self.fallbacks.append(self.states.take(where))

    def model_view(self) -> ModelView | None:
        """Return the market as the hedger's own model sees it, or None if it has no model."""
        mandate = self.mandate
        belief = mandate.belief
        if self.kept is not None or belief is None:
            return self.kept
        key = (belief, mandate.maturity, mandate.instrument_rows)
        return self.snapshot.once(key, lambda: belief.read(self.snapshot, mandate))
