"""Writes files, ranges and blocks of any size to disk or to a stream, in bounded memory."""
