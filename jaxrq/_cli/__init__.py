"""The commands, and the files that they read and write.

Only `main` can be imported without the extra `images`, so it imports the rest when it needs them.
"""


class CommandError(Exception):
    """Something that the user can put right. The message names the cause."""


def reason(error: BaseException) -> str:
    """What a library or the system says went wrong, in one line and without an error number."""
    return " ".join((getattr(error, "strerror", None) or str(error) or repr(error)).split())
