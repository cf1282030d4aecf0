"""The methods of the papers that docs/papers.md reproduces."""
