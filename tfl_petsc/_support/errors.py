"""The exceptions of this package. Each is raised on all ranks together."""


class ConvergenceError(RuntimeError):
    """A solver did not reach its tolerance, or a time stepper could not go on."""


class CheckpointError(ValueError):
    """A checkpoint is damaged, or belongs to another grid or model."""


class Terminated(SystemExit):
    """A run got SIGTERM, and stopped after writing its checkpoint. Uncaught, it exits with a message."""
