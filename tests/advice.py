"""Reads the advice out of a warning or a refusal, so that a test can follow it to the letter."""

import re
import warnings

from fate import FateError, FateWarning


def said_by(call, *arguments, **options):
    """The text of the call's refusal, or else of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FateWarning)
        try:
            call(*arguments, **options)
        except FateError as refusal:
            return str(refusal)
    return " ".join(str(warning.message) for warning in caught)


def argument_in(message, name):
    """The last value that the message gives this argument, as keywords for a call."""
    return {name: eval(re.findall(rf"{name}=('[^']*'|\w+)", message)[-1])}


def code_in(message, start):
    """The call that begins so, up to its closing bracket."""
    text, depth = message[message.index(start) :], 0
    for position, character in enumerate(text):
        depth += (character == "(") - (character == ")")
        if character == ")" and not depth:
            return text[: position + 1]
    raise AssertionError(message)
