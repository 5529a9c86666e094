"""Readers of other programs' files, one format a module. Each succeeds or raises `InputError`."""
