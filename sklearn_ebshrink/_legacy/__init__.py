"""Code that only serves the pickles of formats 1 to 3, so that they give what they gave.

Nothing imports it but `_stored`. It never fits anything, and a refit leaves none of it behind.
"""

from .format_3 import fields_of, upgraded
from .migration import install_old_names, migrated, old_class

__all__ = ["fields_of", "install_old_names", "migrated", "old_class", "upgraded"]
