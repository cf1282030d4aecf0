"""What readings say of their own noise, and which of them are air."""
