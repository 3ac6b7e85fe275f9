"""The record of how the input is read, and of the ground for each choice."""

from dataclasses import dataclass

# The grounds for a choice, the strongest first. A known tool's schema ranks after the detector.
STATED = "as stated"
DETECTOR = "from the detector file"
GUESSED = "guessed"
_MOST_LINES_A_TOPIC = 3  # files of one run seldom differ, and a longer list would hide the rest


def written_by(tool: str) -> str:
    """The ground for a choice that follows from a known tool's schema."""
    return f"as {tool} writes it"


@dataclass(frozen=True)
class Choice:
    topic: str
    answer: str
    ground: str
    flag: str  # that changes it

    def __str__(self) -> str:
        remedy = "" if self.ground == STATED else f"; change with {self.flag}"
        return f"{self.topic}: {self.answer} ({self.ground}{remedy})"


class Interpretation:
    """Collects the choices. `trackfit import` prints them in its summary."""

    def __init__(self) -> None:
        self._choices: list[Choice] = []

    def settle(self, topic: str, answer: str, ground: str, flag: str) -> None:
        choice = Choice(topic, answer, ground, flag)
        of_topic = [other for other in self._choices if other.topic == topic]
        if choice not in of_topic and len(of_topic) < _MOST_LINES_A_TOPIC:
            self._choices.append(choice)

    def lines(self) -> tuple[str, ...]:
        return tuple(map(str, self._choices))
