"""Ctrl-C, SIGTERM and a hang-up all unwind the stack, so that private files are removed."""

import signal
from types import FrameType


class Interrupted(BaseException):
    """Not an Exception, so that no handler takes it for the failure of one input."""


def stop_on_signals() -> None:
    numbers = [signal.SIGINT, signal.SIGTERM]
    if signal.getsignal(signal.SIGHUP) is not signal.SIG_IGN:  # as it is under nohup
        numbers.append(signal.SIGHUP)

    def interrupt(_number: int, _frame: FrameType | None) -> None:
        # A second signal must not cut the cleaning up short.
        for number in numbers:
            signal.signal(number, signal.SIG_IGN)
        raise Interrupted

    for number in numbers:
        signal.signal(number, interrupt)
