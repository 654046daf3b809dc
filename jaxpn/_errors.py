"""What jaxpn raises and warns with."""


class InputError(ValueError):
    """The data or an argument cannot be used. The message names the cause and the remedy."""


class AnalysisWarning(UserWarning):
    """Something to read before quoting a result. The same text is in `result.warnings`."""


def missing_extra(purpose: str, package: str, extra: str) -> InputError:
    """The error for an optional dependency that is not installed."""
    return InputError(
        f"{purpose} needs the package {package}, which is not installed. "
        f'Run: pip install {package}   (or, in a jaxpn checkout: pip install ".[{extra}]")'
    )
