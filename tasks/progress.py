"""What a run tells its user as it goes."""

import logging

from tasks.secrets import redact

LOGGER = logging.getLogger("flowrec")


def say(text: str) -> None:
    LOGGER.info("%s", redact(text))


def warn(text: str) -> None:
    LOGGER.warning("warning: %s", redact(text))
