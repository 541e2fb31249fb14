"""Bring labelled data into the rows that a filter steps through."""
