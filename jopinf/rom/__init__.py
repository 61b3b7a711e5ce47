"""The ROM, and all that is done with one."""
