"""What jaxpn raises and warns with."""

import unicodedata


def printable(text: object) -> str:
    """Return the text with control characters spelled out, so that it cannot steer a terminal."""
    return "".join(ascii(character)[1:-1] if _is_control(character) else character for character in str(text))


def _is_control(character: str) -> bool:
    reorders = "\u202a" <= character <= "\u202e" or "\u2066" <= character <= "\u2069"
    return reorders or unicodedata.category(character) in ("Cc", "Cs", "Zl", "Zp")


class InputError(ValueError):
    """The data or an argument cannot be used. The message names the cause and the remedy."""

    def __str__(self) -> str:
        return printable(super().__str__())  # it may quote the user's data


class AnalysisWarning(UserWarning):
    """Something to read before quoting a result. The same text is in `result.warnings`."""

    def __str__(self) -> str:
        return printable(super().__str__())


def missing_extra(purpose: str, package: str, extra: str) -> InputError:
    """The error for an optional dependency that is not installed."""
    return InputError(
        f"{purpose} needs the package {package}, which is not installed. "
        f'Run: pip install {package}   (or, in a jaxpn checkout: pip install ".[{extra}]")'
    )
