"""The message that a dock shows when something fails."""

import logging

from napari_nlmsb.support._checks import explain, is_expected


def without_threads_flag(message: str) -> str:
    """Drop the advice to use the command's `--threads`, for which no dock has a control."""
    return message.replace("Use fewer --threads, or allow", "Allow")


def failure_message(error: Exception) -> str:
    """Give the message for an exception, and log its traceback if it may be a bug.

    Bad input and a lack of resources are explained as the command explains them. An exception
    without any text counts as a bug whatever its type, except `MemoryError`, which often has none.
    """
    if is_expected(error) and (str(error) or isinstance(error, MemoryError)):
        return without_threads_flag(explain(error))
    logging.getLogger("napari_nlmsb").error("A run failed.", exc_info=error)
    return f"The run failed, and no layer was changed: {error} ({type(error).__name__})."
