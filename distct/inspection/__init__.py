"""The flaws in a volume."""
