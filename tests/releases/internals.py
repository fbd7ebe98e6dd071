"""The internal names that pinning a release needs, from the current code or from a checkout of release a9ef29a."""

from importlib.util import find_spec

if find_spec("flowrec.tasks"):
    from flowrec.flows.cli import parser
    from flowrec.flows.ui.app import application
    from flowrec.tasks.config.fields import Section
    from flowrec.tasks.export.delivery import deliver
    from flowrec.tasks.publish.rollback import rollback
    from flowrec.tasks.run import shortcuts
    from flowrec.tasks.views.view import Viewer
else:
    # isort: off
    from flows.cli import parser
    from flows.ui.app import application
    from tasks.config import shortcuts
    from tasks.config.fields import Section
    from tasks.explore.view import Viewer
    from tasks.release.delivery import deliver
    from tasks.release.rollback import rollback

__all__ = ["Section", "Viewer", "application", "deliver", "parser", "rollback", "shortcuts"]
