"""Everything that reads or writes files: other people's formats, and distct's own stores."""
