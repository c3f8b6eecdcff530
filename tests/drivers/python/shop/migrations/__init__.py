"""The second migration runs while the table is cached."""
