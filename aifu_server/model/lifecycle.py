"""Defines the states of an instance, and the actions that each state allows."""

from datetime import UTC, datetime
from enum import StrEnum
from typing import NamedTuple

from aifu_server.model.errors import Conflict


class State(StrEnum):
    """Lists the states of an instance."""

    ACTIVE = "ACTIVE"
    PAUSED = "PAUSED"
    STOPPED = "STOPPED"
    FAILED = "FAILED"


class Action(StrEnum):
    """Lists what a client can do to an instance. Each value is the verb that an error message uses."""

    PAUSE = "pause"
    RESUME = "resume"
    STOP = "stop"
    INPUT = "send to"
    OUTPUT = "read from"


TRANSITIONS: dict[State, dict[Action, State]] = {
    State.ACTIVE: {
        Action.PAUSE: State.PAUSED,
        Action.RESUME: State.ACTIVE,
        Action.STOP: State.STOPPED,
        Action.INPUT: State.ACTIVE,
        Action.OUTPUT: State.ACTIVE,
    },
    State.PAUSED: {
        Action.PAUSE: State.PAUSED,
        Action.RESUME: State.ACTIVE,
        Action.STOP: State.STOPPED,
        Action.INPUT: State.PAUSED,
        Action.OUTPUT: State.PAUSED,
    },
    State.STOPPED: {Action.STOP: State.STOPPED},
    State.FAILED: {Action.STOP: State.STOPPED, Action.OUTPUT: State.FAILED},
}


class Status(NamedTuple):
    """Holds an instance's state, the time of its last change and, if it has failed, the reason."""

    state: State
    changed: float
    reason: str | None = None

    @property
    def live(self) -> bool:
        return self.state is State.ACTIVE or self.state is State.PAUSED

    def after(self, action: Action) -> State:
        """Returns the state that the action leads to. Raises `Conflict` if the action is not allowed."""
        try:
            return TRANSITIONS[self.state][action]
        except KeyError:
            raise self.refusal(action) from None

    def refusal(self, action: Action) -> Conflict:
        why = f"it has failed. {self.reason}" if self.state is State.FAILED else "it is stopped, and stopping is final."
        return Conflict(f"Cannot {action} this instance: {why} Start a new one.", state=self.state.value)


def timestamp(seconds: float) -> str:
    """Formats a Unix time as RFC 3339, in UTC."""
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="microseconds").replace("+00:00", "Z")
