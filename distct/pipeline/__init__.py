"""Take a scan to a volume or to a scan store. `run.py` shows the whole way."""
