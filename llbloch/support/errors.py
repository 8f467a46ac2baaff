"""The errors and the warning of llbloch. The command line exits with 2 on an InputError, and with 1 on a RunError."""


class InputError(ValueError):
    """Bad input. The message names the file or key, the cause and the remedy."""


class RunError(RuntimeError):
    """A run could not go on. The message gives the time, the reason and what to try."""


class RunStopped(RunError):
    """A signal or the wall time has ended a run that was sound. It can be resumed."""


class AccuracyWarning(UserWarning):
    """The run goes on, but its answer may not be the one that was meant."""
