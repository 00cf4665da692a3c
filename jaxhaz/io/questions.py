"""Questions about a file. Each way to answer one is tried before it is offered."""

from __future__ import annotations

from collections.abc import Callable, Mapping

from jaxhaz.errors import DataError, joined
from jaxhaz.io.text_files import option

Options = Mapping[str, str]


class Question(DataError):
    """An error for a file that can be read in several ways.

    Each answer is a pair: a phrase for the case in which it is right, and the options that select it.
    """

    def __init__(self, problem: str, *answers: tuple[str, Options]) -> None:
        super().__init__(problem)
        self.answers = answers

    def asked(self, attempt: Callable[[Options], object]) -> DataError:
        """The error to show, with the answers under which `attempt` finds the rows consistent."""
        offers, faults = [], []
        for case, options in self.answers:
            try:
                attempt(options)
            except DataError as error:
                if error.row is not None and "(--" not in error.problem:
                    faults.append(error)
                    continue
            offers.append(f"{case}, set {joined([option(*pair) for pair in options.items()])}")
        if not offers:
            return DataError(f"{self.problem} No reading fits. {faults[0]}" if faults else self.problem)
        text = "; ".join(offers)
        return DataError(f"{self.problem} {text[0].upper()}{text[1:]}.")
