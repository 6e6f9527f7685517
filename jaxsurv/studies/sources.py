"""The data sets of one scenario. Each depends only on the seed, the values and its number."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial

import jax
import numpy as np
from jaxtyping import Array, UInt32

from jaxsurv.core import batch
from jaxsurv.core.errors import DataError
from jaxsurv.core.runtime import compiled
from jaxsurv.studies.attempts import Outcome, attempts
from jaxsurv.studies.config import Config, Scenario, identity
from jaxsurv.studies.generator import MOST_PILOTS, Columns, Frame, Frames, Tables, bind

# A method's structure is settled on the first usable tables among these, drawn a range at a time.
_PILOTS = (range(3), *(range(k, k + 1) for k in range(3, MOST_PILOTS)))


@dataclass(frozen=True, eq=False)
class Source:
    """A calibrated generator, and the numbers that make its draws this scenario's own."""

    tables: Tables | Frames
    seed: np.ndarray
    scenario: np.ndarray
    _pilots: dict[range, tuple] = field(default_factory=dict)

    @classmethod
    def of(cls, config: Config, scenario: Scenario) -> "Source":
        """Calibrate the generator, and key the scenario by its values rather than its place."""
        words = np.frombuffer(
            hashlib.sha256(identity(scenario.values).encode()).digest()[:8], "<u4"
        )
        return cls(bind(config.generator, scenario.values), batch.key_data(config.seed), words)

    @property
    def is_compiled(self) -> bool:
        """Whether the generator is written in JAX."""
        return isinstance(self.tables, Tables)

    def draw(self, block: batch.Block, numbers: np.ndarray) -> tuple[Columns, np.ndarray]:
        """The data sets of a block of replicates, on their device, and the keys for methods."""
        data_keys, method_keys = _keys(self.seed, self.scenario, numbers.astype(np.int32))
        return block.map(self.tables, data_keys), method_keys

    def fetch(
        self, numbers: Sequence[int] | np.ndarray
    ) -> tuple[list[Outcome], UInt32[np.ndarray, "replicates 2"]]:
        """The same for ordinary Python. A compiled generator's columns come alphabetically."""
        if not self.is_compiled:
            entropy = [*self.seed.tolist(), *self.scenario.tolist()]
            keys = np.array(
                [np.random.SeedSequence([*entropy, k]).generate_state(4) for k in numbers]
            )
            return attempts(self.tables, keys[:, :2]), keys[:, 2:]
        tables, keys = batch.run_blocks(
            self.draw, np.array(numbers), rows=self.tables.rows, lanes=1
        )
        each = ({name: tables[name][k] for name in sorted(tables)} for k in range(len(numbers)))
        return [Outcome(table, "") for table in each], keys

    def pilots(self) -> Iterator[tuple[np.ndarray, Frame]]:
        """The method's key and the table of each of the first replicates that can be drawn."""
        any_drawn = False
        for numbers in _PILOTS:
            if numbers not in self._pilots:
                self._pilots[numbers] = self.fetch(numbers)
            for drawn, key in zip(*self._pilots[numbers], strict=True):
                if drawn.value is not None:
                    any_drawn = True
                    yield key, drawn.value
        if not any_drawn:
            raise DataError(f"The generator failed at these values: {drawn.message}")

    def forget_pilots(self) -> None:
        """Free their memory, once the methods are planned."""
        self._pilots.clear()


@partial(compiled, brief=True)
def _keys(seed: Array, scenario: Array, numbers: Array) -> Array:
    def pair(number: Array) -> Array:
        key = batch.as_key(seed)
        for value in (scenario[0], scenario[1], number):
            key = jax.random.fold_in(key, value)
        return jax.random.key_data(jax.random.split(key))

    return jax.vmap(pair, out_axes=1)(numbers)
