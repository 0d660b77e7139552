"""The entry point: the state of the process, and how each ending becomes an exit status."""

import logging
import os
import sys
import warnings
from collections.abc import Sequence

import click

from bihaar_cli.cli import texts
from bihaar_cli.cli.command import command
from bihaar_cli.cli.messages import say
from bihaar_cli.cli.signals import Interrupted, stop_on_signals
from bihaar_cli.errors import DenoiseError, SettingError


def main() -> None:
    stop_on_signals()
    # The cores are shared out by --jobs, so no library may start threads of its own.
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    # What matters of the libraries' chatter is said in this command's words. astropy would even
    # log to standard output, which may be carrying a FITS file.
    logging.disable()
    if not sys.warnoptions:
        warnings.simplefilter("ignore")
    status = invoke(sys.argv[1:])
    if status == texts.CLOSED_PIPE:
        # Python would try the pipe again on its way out, and complain.
        os._exit(status)
    sys.exit(status)


def invoke(arguments: Sequence[str]) -> int:
    """Run the command and return its exit status."""
    try:
        return command.main(list(arguments), texts.PROGRAM, standalone_mode=False)
    except click.UsageError as error:
        say("error", f"{error.format_message()} See {texts.PROGRAM} --help.")
        return texts.WRONG_USAGE
    except DenoiseError as error:
        say("error", str(error))
        return texts.WRONG_USAGE if isinstance(error, SettingError) else texts.FAILED
    except Interrupted:
        say("error", "interrupted. Finished results are kept, and nothing partial is left.")
        return texts.INTERRUPTED
    except OSError as error:
        say("error", f"{error}. Check the disk and where the output goes.")
        return texts.FAILED
