"""Other people's files, in and out. One module a format."""
