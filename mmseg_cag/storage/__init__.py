"""The files in a work dir. Each is written atomically and carries a format version."""
