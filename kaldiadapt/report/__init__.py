"""The comparison of decode dirs as a table and as a page."""
