"""Findings about how the X-rays and the object depart from the linear model."""
