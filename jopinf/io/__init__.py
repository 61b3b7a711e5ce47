"""Readers, the ROM file, reports, and exchange with `opinf`."""
