"""From a volume's grey values to its parts, their surfaces and their flaws, block by block."""
