"""The faults that a user can mend. Each message names the cause and the remedy."""


class DenoiseError(ValueError):
    """The data, a map or a resource does not allow the work to be done."""


class SettingError(DenoiseError):
    """A setting is invalid, whatever the data."""


class BudgetError(DenoiseError):
    """The work does not fit in the memory that it was given."""


class DenoiseWarning(UserWarning):
    """The work was done, but not quite as asked."""
