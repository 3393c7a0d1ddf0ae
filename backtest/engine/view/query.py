"""One call to a strategy: the states that it is shown, and the fallbacks met on the way."""

from dataclasses import dataclass, field

from backtest.arrays import AnyArray, Bools, Lookup, read_only
from backtest.engine.view.mandate import Believed, Mandate
from backtest.engine.view.snapshot import Snapshot


@dataclass(frozen=True, eq=False)
class Query:
    snapshot: Snapshot
    mandate: Mandate
    states: Lookup  # those of the snapshot that the strategy is asked about
    fallbacks: list[Bools] = field(default_factory=list)  # each (tranches or 1, states asked)

    def show(self, values: AnyArray) -> AnyArray:
        """From the snapshot's states to those asked about."""
        return read_only(self.states.take(values))

    def note_fallback(self, where: Bools) -> None:
        """Count a fallback for whatever answer follows. `where` has the snapshot's states."""
        if where.any():
            self.fallbacks.append(self.states.take(where))

    def believed(self) -> Believed | None:
        belief = self.mandate.belief
        if belief is None:
            return None
        maturity = self.mandate.maturity
        return self.snapshot.once((belief, maturity), lambda: belief.read(self.snapshot, maturity))
