"""The errors that a user can mend. Any other exception is a bug."""


class InputError(ValueError):
    """A file, flag or request cannot be used. The message names the cause."""


class BundleError(InputError):
    """A bundle is damaged, mismatched, incomplete or from a newer release."""
