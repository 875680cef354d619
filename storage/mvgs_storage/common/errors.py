"""The error that users can act on, and the notes that a run collects."""

import difflib
import logging
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from mvgs_storage.common.keywords import for_caller

logger = logging.getLogger("mvgs")


class InputError(ValueError):
    """Bad input or usage. The message names the file, the place and the cause."""


@dataclass
class Notes:
    """What a run dropped, imputed, bent or doubts; it ends up in `summary.json`."""

    warnings: list[str] = field(default_factory=list)
    dropped: list[dict[str, Any]] = field(default_factory=list)
    silent: bool = False
    facts: list[str] = field(default_factory=list)  # shown once each, and kept nowhere else

    def inform(self, message: str) -> None:
        """State a fact that asks nothing of the user."""
        message = for_caller(message)
        if message not in self.facts:
            self.facts.append(message)
            if not self.silent:
                logger.info(message)

    def warn(self, message: str) -> None:
        message = for_caller(message)
        if message not in self.warnings:
            self.warnings.append(message)
            if not self.silent:
                logger.warning(message)

    def drop(
        self, what: str, why: str, count: int, names: Iterable[object] = (), expected: bool = False
    ) -> None:
        """Record that `count` things were left out: drop("markers", "monomorphic", 3, ids).

        A loss that is `expected` of clean input is information, and any other a warning.
        """
        if count == 0:
            return
        examples = [str(name) for name, _ in zip(names, range(20), strict=False)]
        self.dropped.append({"what": what, "why": why, "count": int(count), "examples": examples})
        shown = ", ".join(examples[:5]) + (", ..." if count > 5 else "")
        noun = what.removesuffix("s") if count == 1 else what
        say = self.inform if expected else self.warn
        say(f"Left out {count:,} {noun}: {why}" + (f" ({shown})." if examples else "."))


def suggestion(name: str, choices: Iterable[str]) -> str:
    """' Did you mean ...?' if one of the choices is near `name`, otherwise ''."""
    by_lower_case = {choice.lower(): choice for choice in choices}
    near = difflib.get_close_matches(name.lower(), by_lower_case, n=1)
    return f" Did you mean {by_lower_case[near[0]]!r}?" if near else ""
