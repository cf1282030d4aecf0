"""Find out from a scan's own data what its header does not say, or says wrongly."""
