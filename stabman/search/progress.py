"""The progress bar."""

import math
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tqdm.auto import tqdm


class Progress:
    """A tqdm bar over the starts, with the best cost so far. It does nothing unless it is `shown`."""

    def __init__(self, name: str, total: int | None, shown: bool, unit: str = "start") -> None:
        self._bar: tqdm | None = None
        self._best = math.inf
        if shown:
            from tqdm import auto  # slow to import

            self._bar = auto.tqdm(total=total, desc=name, unit=unit, miniters=0)

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Leave the bar as it stands."""
        if self._bar is not None:
            self._bar.close()

    def advance(self, cost: float, done: int = 1) -> None:
        """Count finished work, which reached this cost."""
        if self._bar is not None:
            self._best = min(self._best, cost)
            self._bar.set_postfix_str(f"best cost {self._best:.7g}", refresh=False)
            self._bar.update(done)
