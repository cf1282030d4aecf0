"""Turn what a detector recorded into line integrals, and correct them."""
