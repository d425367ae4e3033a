"""Methods and file readers from other installed packages."""

import functools
from importlib import metadata

from torchmar.support.errors import warn


@functools.cache
def load_plugins() -> None:
    """Import each module that has an entry point in the group ``torchmar.plugins``. It registers what it adds."""
    for plugin in metadata.entry_points(group="torchmar.plugins"):
        try:
            plugin.load()
        except Exception as error:  # whatever it is, the built-in methods and formats are still wanted
            warn(f"the plug-in {plugin.value} could not be loaded ({error!r}); mend or uninstall it")
